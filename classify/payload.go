package classify

import (
	"encoding/json"
	"math"
	"strconv"
	"strings"
	"unicode/utf8"
)

// A payload past either bound matches no condition.
const (
	maxPayload = 64 << 10
	maxDepth   = 32
)

// decode returns a payload as a JSON value, a plain number or text, and whether it is one of these.
func decode(payload []byte) (value any, ok bool) {
	if len(payload) > maxPayload || !utf8.Valid(payload) || tooDeep(payload) {
		return nil, false
	}
	if json.Unmarshal(payload, &value) == nil {
		return withIntegers(value), true
	}
	text := strings.TrimSpace(string(payload))
	if strings.Trim(text, "+-.0123456789") == "" { // such as +5 or 007, which JSON forbids
		if number, err := strconv.ParseFloat(text, 64); err == nil {
			return withIntegers(number), true
		}
	}
	return text, true
}

func tooDeep(payload []byte) bool {
	depth, quoted := 0, false
	for i := 0; i < len(payload) && depth <= maxDepth; i++ {
		switch b := payload[i]; {
		case b == '"':
			quoted = !quoted
		case quoted && b == '\\':
			i++
		case quoted:
		case b == '[' || b == '{':
			depth++
		case b == ']' || b == '}':
			depth--
		}
	}
	return depth > maxDepth
}

// withIntegers makes integers of the whole numbers in a JSON value, as % and the bit functions take no others.
func withIntegers(value any) any {
	switch v := value.(type) {
	case float64:
		if v == math.Trunc(v) && math.Abs(v) <= min(1<<53, math.MaxInt) {
			return int(v)
		}
	case []any:
		for i := range v {
			v[i] = withIntegers(v[i])
		}
	case map[string]any:
		for key := range v {
			v[key] = withIntegers(v[key])
		}
	}
	return value
}
