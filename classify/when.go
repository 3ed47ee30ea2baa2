package classify

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/expr-lang/expr"
	"github.com/expr-lang/expr/ast"
	"github.com/expr-lang/expr/file"
	"github.com/expr-lang/expr/vm"
)

const (
	maxNodes = 500
	// maxSteps bounds the rounds of all loops in one evaluation, and the elements that it may build.
	maxSteps = 50_000
	// A round that can reach the whole payload costs a further step for so many of its bytes.
	bytesPerStep = 16
)

// functions are those of expr that do no I/O, and whose time is about linear in their arguments.
var functions = strings.Fields(`abs all any bitand bitnand bitnot bitor bitshl bitshr bitushr bitxor ceil count filter find findIndex
	findLast findLastIndex first float floor get hasPrefix hasSuffix indexOf int keys last lastIndexOf len lower map max mean median min
	none one round split string sum trim trimPrefix trimSuffix type upper values`)

// variables are what a condition can name.
type variables struct {
	Payload any    `expr:"payload"`
	Text    string `expr:"text"`
	Topic   string `expr:"topic"`
	Client  string `expr:"client"`
	User    string `expr:"user"`
	// Step is called in each round of a loop.
	Step func(reachesPayload bool) (bool, error) `expr:"$step"`
}

// compile returns the program of a rule's When. Its error says where the mistake is.
func compile(when string) (*vm.Program, error) {
	var bounds costBounds
	program, err := expr.Compile(when, expr.Env(variables{}), expr.AsBool(), expr.MaxNodes(maxNodes), expr.Patch(&bounds),
		expr.Optimize(false)) // which would rewrite the loops
	if bounds.mistake != nil {
		err = bounds.mistake.Bind(file.NewSource(when))
	}
	mistake, located := errors.AsType[*file.Error](err)
	switch {
	case err == nil && isArithmetic(program.Node()):
		return nil, fmt.Errorf("%q is not a condition, as it is never true or false; compare it with something, as in payload.t + 1 > 90", when)
	case err == nil:
		return program, nil
	case !located:
		return nil, fmt.Errorf("%q is not a condition: %w; write one such as payload.smoke == true", when, err)
	case strings.HasPrefix(mistake.Message, "unknown name"):
		mistake.Message += "; use payload, text, topic, client or user, and put text in quotes"
	}
	place := fmt.Sprintf("column %d", mistake.Column+1)
	if mistake.Line > 1 {
		place = fmt.Sprintf("line %d, %s", mistake.Line, place)
	}
	return nil, fmt.Errorf("at %s of %q: %s", place, when, mistake.Message)
}

// isArithmetic finds what expr's check of types cannot, as the payload has no type before it comes.
func isArithmetic(node ast.Node) bool {
	operation, ok := node.(*ast.BinaryNode)
	return ok && slices.Contains([]string{"+", "-", "*", "/", "%", "**", "^"}, operation.Operator)
}

// costBounds makes each loop count its rounds, and refuses what a payload could make slow.
type costBounds struct{ mistake *file.Error }

func (b *costBounds) Visit(node *ast.Node) {
	switch n := (*node).(type) {
	case *ast.PredicateNode:
		reachesPayload := ast.Find(n.Node, func(inner ast.Node) bool {
			name, ok := inner.(*ast.IdentifierNode)
			return ok && name.Value != "$step"
		}) != nil
		step := &ast.CallNode{Callee: &ast.IdentifierNode{Value: "$step"}, Arguments: []ast.Node{&ast.BoolNode{Value: reachesPayload}}}
		n.Node = &ast.SequenceNode{Nodes: []ast.Node{step, n.Node}}
	case *ast.BinaryNode:
		if n.Operator == "matches" {
			b.needLiteral(n.Right, "the pattern")
		}
	case *ast.BuiltinNode:
		if !slices.Contains(functions, n.Name) {
			b.refuse(n, n.Name+" cannot be used in a rule; the functions are "+strings.Join(functions, ", "))
		} else if n.Name == "trim" && len(n.Arguments) > 1 {
			b.needLiteral(n.Arguments[1], "what to trim")
		}
	case *ast.CallNode:
		if _, method := n.Callee.(*ast.MemberNode); method {
			b.refuse(n.Callee, `values have no methods; write lower(text) or text contains "x"`)
		}
	}
}

func (b *costBounds) needLiteral(node ast.Node, what string) {
	if _, literal := node.(*ast.StringNode); !literal {
		b.refuse(node, "write "+what+" as text in quotes")
	}
}

func (b *costBounds) refuse(node ast.Node, problem string) {
	if b.mistake == nil {
		b.mistake = &file.Error{Location: node.Location(), Message: problem}
	}
}

// evaluator tests conditions on one message, whose payload it decodes once.
type evaluator struct {
	variables variables
	decoded   bool
	steps     int
	machine   vm.VM
}

func newEvaluator(message *Message, topic string) *evaluator {
	e := &evaluator{machine: vm.VM{MemoryBudget: maxSteps}}
	var payload any
	if payload, e.decoded = decode(message.Payload); e.decoded {
		e.variables = variables{payload, string(message.Payload), topic, message.Client, message.User, e.step}
	}
	return e
}

var (
	errTooManySteps = errors.New("too many steps")
	errUndecoded    = errors.New("the payload is not UTF-8, is too large, or is nested too deeply")
)

func (e *evaluator) step(reachesPayload bool) (bool, error) {
	if e.steps++; reachesPayload {
		e.steps += (len(e.variables.Text) + len(e.variables.Topic)) / bytesPerStep
	}
	if e.steps > maxSteps {
		return false, errTooManySteps
	}
	return true, nil
}

// holds tells whether a condition is true. One that fails on this payload is not.
func (e *evaluator) holds(condition *vm.Program) (bool, error) {
	if !e.decoded {
		return false, errUndecoded
	}
	e.steps = 0
	result, err := e.machine.Run(condition, e.variables)
	return err == nil && result == true, err
}
