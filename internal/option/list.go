package option

import "strings"

// list makes a flag a pflag.SliceValue, which is how one that takes several values is told.
type list struct {
	kind  string
	texts []string
	// add parses one value, and keeps it.
	add   func(text string) error
	reset func()
}

func (l *list) String() string           { return strings.Join(l.texts, " ") }
func (l *list) Type() string             { return l.kind }
func (l *list) GetSlice() []string       { return l.texts }
func (l *list) Append(text string) error { return l.Set(text) }

func (l *list) Set(text string) error {
	l.texts = append(l.texts, text)
	return l.add(text)
}

func (l *list) Replace(texts []string) error {
	l.texts = nil
	l.reset()
	for _, text := range texts {
		if err := l.Set(text); err != nil {
			return err
		}
	}
	return nil
}
