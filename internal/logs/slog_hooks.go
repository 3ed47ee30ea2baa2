package logs

import (
	"context"
	"log/slog"
	"time"

	"github.com/rs/zerolog"
)

// ForHooks returns the logger to hand to a program's own hooks, or to a worker. Their records keep their levels and values.
func ForHooks(logger zerolog.Logger) *slog.Logger {
	return slog.New(timelessHandler{zerolog.NewSlogHandler(logger)})
}

// timelessHandler leaves a record's time out, because the logger adds its own.
type timelessHandler struct{ slog.Handler }

func (h timelessHandler) Handle(ctx context.Context, record slog.Record) error {
	record.Time = time.Time{}
	return h.Handler.Handle(ctx, record)
}

func (h timelessHandler) WithAttrs(attrs []slog.Attr) slog.Handler {
	return timelessHandler{h.Handler.WithAttrs(attrs)}
}

func (h timelessHandler) WithGroup(name string) slog.Handler {
	return timelessHandler{h.Handler.WithGroup(name)}
}
