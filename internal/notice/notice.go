// Package notice defines what an operation tells the user besides its progress and its result.
// A notice can come from any layer, so its receiver travels in the context.
package notice

import (
	"context"
	"fmt"
)

// Level says how much a notice matters.
type Level string

// The levels.
const (
	// Info explains what was done, or left out.
	Info Level = "notice"
	// Warning says that the result may not be what the user wants.
	Warning Level = "warning"
)

// Notice is one message for the user.
type Notice struct {
	Level   Level  `json:"level"`
	Message string `json:"message"`
}

// Func receives notices from many goroutines. It may get the same notice more than once.
type Func func(Notice)

type receiverKey struct{}

// To returns a context whose notices go to receive. Without a receiver, they are dropped.
func To(ctx context.Context, receive Func) context.Context {
	return context.WithValue(ctx, receiverKey{}, receive)
}

// Emit hands n to the receiver of ctx.
func Emit(ctx context.Context, n Notice) {
	if receive, _ := ctx.Value(receiverKey{}).(Func); receive != nil {
		receive(n)
	}
}

// Infof emits a notice of the level Info.
func Infof(ctx context.Context, format string, args ...any) {
	Emit(ctx, Notice{Info, fmt.Sprintf(format, args...)})
}

// Warnf emits a notice of the level Warning.
func Warnf(ctx context.Context, format string, args ...any) {
	Emit(ctx, Notice{Warning, fmt.Sprintf(format, args...)})
}
