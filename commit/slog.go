package commit

import (
	"context"
	"io"
	"log/slog"

	"github.com/hashicorp/go-hclog"
)

// Slog returns a [Config.Logger] that logs to l, or to slog.Default if l is nil.
func Slog(l *slog.Logger) hclog.Logger {
	if l == nil {
		l = slog.Default()
	}
	logger := hclog.NewInterceptLogger(&hclog.LoggerOptions{Output: io.Discard, Level: hclog.Off})
	logger.RegisterSink(slogSink{l})
	return logger
}

// slogSink passes each entry of an hclog.Logger on to package slog.
type slogSink struct{ to *slog.Logger }

var slogLevels = map[hclog.Level]slog.Level{
	hclog.Trace: slog.LevelDebug - 4, hclog.Debug: slog.LevelDebug, hclog.Warn: slog.LevelWarn, hclog.Error: slog.LevelError,
}

// Accept takes any other level for Info, which is slog's zero.
func (s slogSink) Accept(name string, level hclog.Level, message string, args ...any) {
	s.to.Log(context.Background(), slogLevels[level], message, append([]any{"logger", name}, args...)...)
}
