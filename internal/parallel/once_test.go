package parallel

import (
	"context"
	"errors"
	"testing"
)

func TestSettleKeepsAFailureUnlessItsCallerHadLeft(t *testing.T) {
	var once Once[string, int]
	calls, refused := 0, errors.New("refused")
	ask := func(ctx context.Context) error {
		_, err := once.Settle(ctx, "key", func() (int, error) { calls++; return 0, refused })
		return err
	}
	left, cancel := context.WithCancel(t.Context())
	cancel()
	for i, ctx := range []context.Context{left, t.Context(), t.Context()} {
		if err := ask(ctx); !errors.Is(err, refused) || calls != min(i+1, 2) {
			t.Fatalf("question %d: %v, after %d calls", i, err, calls)
		}
	}
}
