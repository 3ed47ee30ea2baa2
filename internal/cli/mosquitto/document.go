package mosquitto

import (
	"fmt"
	"path/filepath"
	"slices"
	"strings"
	"unicode"

	"go.yaml.in/yaml/v3"
)

// mapping is a part of the config that is being written. Its keys keep their order.
type mapping struct{ *yaml.Node }

func newMapping() mapping { return mapping{&yaml.Node{Kind: yaml.MappingNode}} }

// child returns the value of key, which it adds if need be.
func (m mapping) child(key string, kind yaml.Kind) *yaml.Node {
	for i := 0; i < len(m.Content); i += 2 {
		if m.Content[i].Value == key {
			return m.Content[i+1]
		}
	}
	value := &yaml.Node{Kind: kind}
	m.Content = append(m.Content, &yaml.Node{Kind: yaml.ScalarNode, Value: key}, value)
	return value
}

// section returns the mapping under key. It is not printed if it stays empty.
func (m mapping) section(key string) mapping { return mapping{m.child(key, yaml.MappingNode)} }

func (m mapping) add(key string, item *yaml.Node) {
	list := m.child(key, yaml.SequenceNode)
	list.Content = append(list.Content, item)
}

// set gives key a string, a number or a switch, and names the line that it came from, if any.
func (m mapping) set(key string, value any, from *line) { m.explain(key, value, origin(from)) }

// setOr is set, with a comment for when no line gave the value.
func (m mapping) setOr(key string, value any, from *line, comment string) {
	if from != nil {
		comment = origin(from)
	}
	m.explain(key, value, comment)
}

func (m mapping) explain(key string, value any, comment string) {
	*m.child(key, yaml.ScalarNode) = *scalar(value, comment)
}

// origin names a line in a comment, and so counts it as used.
func origin(l *line) string {
	if l == nil {
		return ""
	}
	l.used = true
	return fmt.Sprintf("%s (%s:%d)", l.name, filepath.Base(l.file), l.number)
}

// variable is a value that priomq takes from the environment.
type variable string

func scalar(value any, comment string) *yaml.Node {
	node := &yaml.Node{Kind: yaml.ScalarNode, Value: fmt.Sprint(value), LineComment: oneLine(comment)}
	switch value := value.(type) {
	case string:
		node.SetString(strings.ReplaceAll(value, "${", "$${"))
	case variable:
		node.SetString("${" + string(value) + "}")
	}
	return node
}

// oneLine keeps text, such as a file's name, from ending its comment.
func oneLine(text string) string {
	return strings.Map(func(r rune) rune {
		if !unicode.IsPrint(r) {
			return ' '
		}
		return r
	}, text)
}

func (m mapping) document(title string, notes []string) (string, error) {
	var out strings.Builder
	fmt.Fprintf(&out, "# %s\n", oneLine(title))
	if len(notes) > 0 {
		out.WriteString("#\n")
	}
	for _, note := range notes {
		fmt.Fprintf(&out, "# %s\n", oneLine(note))
	}
	prune(m.Node)
	for pair := range slices.Chunk(m.Content, 2) {
		out.WriteString("\n")
		encoder := yaml.NewEncoder(&out)
		encoder.SetIndent(2)
		if err := encoder.Encode(&yaml.Node{Kind: yaml.MappingNode, Content: pair}); err != nil {
			return "", err
		}
		if err := encoder.Close(); err != nil {
			return "", err
		}
	}
	return out.String(), nil
}

// prune removes the sections that have no keys.
func prune(node *yaml.Node) {
	for _, child := range node.Content {
		prune(child)
	}
	for i := len(node.Content) - 1; node.Kind == yaml.MappingNode && i > 0; i -= 2 {
		if value := node.Content[i]; value.Kind == yaml.MappingNode && len(value.Content) == 0 {
			node.Content = slices.Delete(node.Content, i-1, i+1)
		}
	}
}
