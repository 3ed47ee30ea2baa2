package mosquitto

import (
	"cmp"
	"fmt"
	"math"
	"path/filepath"
	"slices"
	"strconv"
)

const (
	defaultInflight = 20
	// headerRoom turns a limit on the payload into one on the packet.
	headerRoom = 1024
	// The range of limits.max_packet.
	smallestPacket, largestPacket = 64, 256 << 20
)

func (im *importer) convertLimits(m mapping) {
	im.convertPacketSize(m)
	im.convertConnections(m)
	if l := im.global.use("max_inflight_messages"); l == nil {
		m.explain("max_inflight", defaultInflight, "Mosquitto's default; without it priomq fits the number to each client")
	} else if n := l.integer(); n > 0 && n < math.MaxUint16 {
		m.set("max_inflight", n, l)
	}
	if l := im.global.use("max_keepalive"); l.integer() > 0 {
		m.set("max_keep_alive", fmt.Sprintf("%ds", l.integer()), l)
	}
	if l := im.global.find("persistent_client_expiration"); l != nil {
		im.convertExpiry(l, m)
	}
}

func (im *importer) convertPacketSize(m mapping) {
	packet, payload := im.global.use("max_packet_size"), im.global.use("message_size_limit")
	size, from := packet.integer(), packet
	if n := min(payload.integer(), largestPacket); n > 0 {
		payload.remark("priomq limits the whole packet, here with %d bytes more for topic and properties, and disconnects a client that exceeds it", headerRoom)
		if size <= 0 || n+headerRoom < size {
			size, from = n+headerRoom, payload
		}
	} else if payload != nil && size <= 0 {
		payload.omit("priomq always has a limit, which is limits.max_packet, 16MiB by default")
	}
	if size > 0 {
		if size < smallestPacket {
			from.remark("raised to %d bytes, the lowest limit", smallestPacket)
		}
		m.set("max_packet", min(max(size, smallestPacket), largestPacket), from)
	}
}

// convertConnections takes the lowest of the global caps and the sum of the listeners'.
func (im *importer) convertConnections(m mapping) {
	var caps []*line
	var from *line
	limit := 0
	for _, s := range im.listeners {
		if l := s.find("max_connections"); l.integer() > 0 {
			caps, limit, from = append(caps, l), limit+l.integer(), l
		} else if l != nil {
			l.used = true // no cap, in Mosquitto too
		}
	}
	if len(caps) < len(im.listeners) {
		caps, from = nil, nil
	}
	for _, l := range caps {
		if l.used = true; len(caps) > 1 {
			l.remark("limits.connections caps all listeners together, at the sum")
		}
	}
	for _, name := range []string{"global_max_connections", "global_max_clients"} {
		l := im.global.use(name)
		if n := l.integer(); n > 0 && name == "global_max_clients" {
			l.remark("it caps connections only; offline sessions have limits.offline_sessions")
		}
		if n := l.integer(); n > 0 && (from == nil || n < limit) {
			limit, from = n, l
		}
	}
	if from != nil {
		m.set("connections", limit, from)
	}
}

// hoursIn has Mosquitto's units, in which m is a month.
var hoursIn = map[byte]uint64{'h': 1, 'd': 24, 'w': 7 * 24, 'm': 30 * 24, 'y': 365 * 24}

func (im *importer) convertExpiry(l *line, m mapping) {
	const century = 100 * 365 * 24
	word := l.word()
	unit := word[len(word)-1]
	switch n, err := strconv.ParseUint(word[:len(word)-1], 10, 32); {
	case err != nil || n == 0 || unit != 's' && hoursIn[unit] == 0:
		im.fail(l, "%.40q is not a period; write a number and s, h, d, w, m or y, as in 14d", word)
	case unit == 's':
		m.set("session_expiry", word, l)
	default:
		m.set("session_expiry", fmt.Sprintf("%dh", min(n*hoursIn[unit], century)), l)
	}
}

func (im *importer) convertStorage(m mapping) {
	from := im.global.use("persistence", "retained_persistence")
	var file *line
	if i := slices.IndexFunc(im.plugins, func(p *section) bool { return replacedBy(p) == "persistence" }); i >= 0 {
		from, file = im.plugins[i].head, im.plugins[i].use(pluginOptions("db_file")...)
	} else if !from.isOn() {
		m.setOr("path", "none", from, "as in Mosquitto without persistence, a restart loses sessions and retained messages")
		return
	}
	from.remark("Mosquitto's database is not read, so sessions and retained messages start empty")
	// Brokers that share a folder have files of different names.
	path := "priomq-data"
	if file = cmp.Or(file, im.global.use("persistence_file")); file != nil && file.value != "mosquitto.db" {
		path = file.value + ".priomq"
	}
	if folder := im.global.use("persistence_location"); folder != nil && !filepath.IsAbs(path) {
		path, from = filepath.Join(im.locate(folder.value), path), folder
	}
	m.set("path", path, from) // if it is relative, it lies beside the new config
}

var (
	logLevels = []string{"error", "warn", "info", "debug"}
	// logTypes gives each log_type its place in logLevels.
	logTypes = map[string]int{"none": 0, "error": 0, "warning": 1, "notice": 2, "information": 2, "debug": 3, "all": 3}
)

func (im *importer) convertLog(m mapping) {
	var level *line
	for _, l := range im.global.all("log_type") {
		rank, known := logTypes[l.word()]
		if l.used = known; known && (level == nil || l.word() == "none" || rank > logTypes[level.word()]) {
			level = l
		}
	}
	if level != nil {
		m.set("level", logLevels[logTypes[level.word()]], level)
	}
	var file *line
	destinations := im.global.all("log_dest")
	for _, l := range destinations {
		if to, path := cutWord(l.value); to == "none" {
			file = nil
		} else if to == "file" && path != "" {
			file = l
		}
	}
	if file != nil {
		_, path := cutWord(file.value)
		m.set("file", filepath.Join(im.locate(filepath.Dir(path)), filepath.Base(path)), file)
	}
	for _, l := range destinations {
		if file == nil && l.word() == "stderr" {
			l.used = true
		}
	}
	l := im.global.find("connection_messages")
	m.setOr("connections", !l.isOff(), l, "Mosquitto's default")
}
