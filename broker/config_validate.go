package broker

import (
	"errors"
	"fmt"
	"math"
	"strings"
	"time"

	"github.com/priomq/priomq/classify"
)

const (
	// smallestMaxPacket catches a forgotten unit: below it hardly a CONNECT fits.
	smallestMaxPacket Size = 64
	// largestMaxPacket is what MQTT's length field can express.
	largestMaxPacket Size = 256 << 20

	// shareTolerance forgives rounding in shares that add up to exactly 1.
	shareTolerance = 1e-9
)

func (c Config) classifier() (*classify.Classifier, error) {
	p := c.Priority
	config := classify.Config{
		Key: p.Key, Default: p.Default, Strip: p.Strip, Stamp: p.Stamp, TopicSuffix: p.TopicSuffix,
		MaxLevel: c.Auth.MaxLevel, UserMaxLevel: map[string]string{},
	}
	for name, user := range c.Auth.Users {
		if user.MaxLevel != "" {
			config.UserMaxLevel[name] = user.MaxLevel
		}
	}
	for _, level := range p.Levels {
		config.Levels = append(config.Levels, classify.Level{Name: level.Name, Aliases: level.Aliases})
	}
	for _, rule := range p.Rules {
		config.Rules = append(config.Rules, classify.Rule(rule))
	}
	return classify.New(config)
}

func (c Config) validatePriority() error {
	if _, err := c.classifier(); err != nil {
		if mistake, ok := errors.AsType[*classify.ConfigError](err); ok {
			section := "priority."
			if strings.HasSuffix(mistake.Field, "max_level") {
				section = "auth."
			}
			return c.source.Errorf(section+mistake.Field, "%s", mistake.Problem)
		}
		return err
	}
	total := 0.0
	for i, level := range c.Priority.Levels {
		key := fmt.Sprintf("priority.levels[%d].min_share", i)
		if level.MinShare >= 1 || math.IsNaN(level.MinShare) {
			return c.source.Errorf(key, "%v is not a fraction below 1; write 0.1 for a tenth of the bytes", level.MinShare)
		}
		if total += level.MinShare; total > 1+shareTolerance {
			return c.source.Errorf(key, "the levels' shares add up to %.4g; lower them to 1 or less in all", total)
		}
	}
	return nil
}

func (c Config) validateLimits() error {
	if most := c.Limits.MaxInflight; most > math.MaxUint16 {
		return c.source.Errorf("limits.max_inflight", "%d is more than MQTT allows; use 1 to 65535", most)
	}
	if longest := c.Limits.MaxKeepAlive; longest%time.Second != 0 || longest > math.MaxUint16*time.Second {
		return c.source.Errorf("limits.max_keep_alive", "MQTT has no keep-alive of %v; use whole seconds, from 1s to 65535s", longest)
	}
	if l := c.Limits; l.PacketMemory != 0 && l.PacketMemory < 2*l.MaxPacket {
		return c.source.Errorf("limits.packet_memory", "%v is less than twice limits.max_packet, %v; raise it, or lower that", l.PacketMemory, l.MaxPacket)
	}
	if size := c.Limits.MaxPacket; size < smallestMaxPacket || size > largestMaxPacket {
		return c.source.Errorf("limits.max_packet", "%v is out of range; use %v to %v, the most that MQTT allows", size, smallestMaxPacket, largestMaxPacket)
	}
	return nil
}
