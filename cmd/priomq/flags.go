package main

import (
	"cmp"
	"errors"
	"fmt"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"
)

var valueForms = map[string]string{
	"int": "a whole number", "uint8": "a small whole number", "uint16": "a whole number from 0 to 65535", "float64": "a number", "duration": "a time such as 500ms, 5s or 2m",
}

// explainFlag says what a flag takes, where the library would quote Go's parser.
func explainFlag(_ *cobra.Command, err error) error {
	if bad, ok := errors.AsType[*pflag.InvalidValueError](err); ok {
		if form := valueForms[bad.GetFlag().Value.Type()]; form != "" {
			err = fmt.Errorf("--%s is %.40q; give %s", bad.GetFlag().Name, bad.GetValue(), form)
		}
	}
	return usageError{err}
}

// onlyOnce refuses a second value for each of the flags, which would otherwise
// replace the first without a word.
func onlyOnce(flags *pflag.FlagSet, names ...string) {
	for _, name := range names {
		flag := flags.Lookup(name)
		flag.Value = &singleValue{Value: flag.Value}
	}
}

type singleValue struct {
	pflag.Value
	given bool
}

func (v *singleValue) Set(text string) error {
	if v.given {
		return errors.New("it was given before, and takes only one value")
	}
	v.given = true
	return v.Value.Set(text)
}

// alsoNamed lets flags be given by other names, which the help does not list.
func alsoNamed(flags *pflag.FlagSet, byAlias map[string]string) {
	flags.SetNormalizeFunc(func(_ *pflag.FlagSet, name string) pflag.NormalizedName {
		return pflag.NormalizedName(cmp.Or(byAlias[name], name))
	})
}
