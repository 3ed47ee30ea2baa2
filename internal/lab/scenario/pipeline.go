package scenario

import (
	"context"
	"errors"
	"fmt"
	"strconv"
	"sync"
	"time"

	"github.com/eclipse/paho.golang/paho"

	"github.com/priomq/priomq/internal/cli/bench"
	"github.com/priomq/priomq/internal/transport/dial"
)

// Tiers are those of a Pipeline's nodes: the cameras', the first stage's and the second's.
var Tiers = [3]string{"device", "edge", "cloud"}

// framesLostAfter is how long no answer may come before the open frames count as lost.
const framesLostAfter = 5 * time.Second

// Pipeline sends the frames of cameras through two stages of workers, each camera with a key of
// its own. Meanwhile workers die, in each stage in turn, and as many join. No frame is sent twice.
type Pipeline struct {
	Nodes           Nodes // one for each of Tiers
	Cameras, Spares int   // a stage has a worker for each
	Frames, Size    int   // of each camera
	Interval, Work  time.Duration
	DeathEvery      time.Duration
	Carry           bool // the first stage carries the reservations on
	Seed            uint64
}

// PipelineResult has, as each frame's delay, the time until its camera had the answer.
type PipelineResult struct {
	Frames bench.Samples
	Deaths int
	Split  int // cameras whose frames met two live workers of a stage
	// Free is how many new keys got a whole path after the cameras' releases, of as many as a stage has workers.
	Free int
}

// Run returns when the cameras have released their workers.
func (p Pipeline) Run(ctx context.Context) (result PipelineResult, err error) {
	ctx, cancel := context.WithCancel(ctx)
	crew := newCrew(p)
	defer crew.running.Wait()
	defer cancel()
	for i := range 2 * (p.Cameras + p.Spares) {
		if err := crew.hire(ctx, i%2); err != nil {
			return result, err
		}
	}
	book, filmed := bench.NewLedger(), make(chan error, 1)
	book.Begin()
	go func() { filmed <- p.film(ctx, book, "camera", p.Cameras, p.Frames, true) }()
	deaths := time.NewTicker(p.DeathEvery)
	defer deaths.Stop()
	for ; result.Deaths < int(time.Duration(p.Frames-1)*p.Interval/p.DeathEvery); result.Deaths++ {
		<-deaths.C
		crew.kill(result.Deaths % 2)
		if err := crew.hire(ctx, result.Deaths%2); err != nil {
			return result, err
		}
	}
	if err := <-filmed; err != nil {
		return result, err
	}
	result.Frames, result.Split = book.Samples(time.Now())[bench.Unlabelled], crew.splitCameras()

	book = bench.NewLedger()
	book.Begin()
	err = p.film(ctx, book, "next", p.Cameras+p.Spares, 1, false)
	answers := book.Samples(time.Now())[bench.Unlabelled]
	result.Free = len(answers) - answers.Missing()
	return result, err
}

// film runs cameras until all their frames are answered, or taken for lost.
func (p Pipeline) film(ctx context.Context, book *bench.Ledger, name string, cameras, frames int, release bool) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	var all sync.WaitGroup
	answered := bench.NewSignal()
	failures := make([]error, cameras)
	for i := range cameras {
		key := name + strconv.Itoa(i)
		c, err := connectCamera(ctx, p.Nodes[0], key, func(answer *paho.Publish) {
			book.Arrive(answer.Payload, time.Now())
			answered.Raise()
		})
		if err != nil {
			return err
		}
		all.Go(func() {
			next := time.NewTicker(p.Interval)
			defer next.Stop()
			for frame := 1; frame <= frames && failures[i] == nil; frame++ {
				<-next.C
				failures[i] = p.sendFrame(c, book, key, release && frame == frames)
			}
		})
	}
	all.Wait()
	for quiet := false; !quiet && !book.Settled(bench.Unlabelled); {
		select {
		case <-answered:
		case <-time.After(framesLostAfter):
			quiet = true
		}
	}
	time.Sleep(100 * time.Millisecond) // a worker is released only after it has been given the last frame
	return errors.Join(append(failures, ctx.Err())...)
}

func (p Pipeline) sendFrame(c *dial.Client, book *bench.Ledger, key string, last bool) error {
	frame := &paho.Publish{Topic: stageTopics[0], QoS: 1, Payload: make([]byte, p.Size), Properties: &paho.PublishProperties{ResponseTopic: "answers/" + key}}
	book.Stamp(frame.Payload, bench.Unlabelled, time.Now())
	if frame.Properties.User.Add("camera", key).Add("tier", Tiers[1]); last {
		frame.Properties.User.Add("release", key)
	} else {
		frame.Properties.User.Add("reserve", key)
	}
	_, err := c.Publish(frame, "a frame") // one that no worker takes shows as missing
	return err
}

func connectCamera(ctx context.Context, node bench.Dialer, key string, receive func(*paho.Publish)) (*dial.Client, error) {
	address, err := relayOnce(ctx, node)
	if err != nil {
		return nil, err
	}
	c, connect := &dial.Client{Receive: receive}, dial.ConnectPacket(key, "", "", 0, 0)
	connect.CleanStart = true
	if err := c.Connect(ctx, ctx, address, nil, connect); err != nil {
		return nil, fmt.Errorf("%s: %w", key, err)
	}
	return c, c.Subscribe(ctx, 1, "answers/"+key)
}
