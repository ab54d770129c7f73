package sqlbranch

import (
	"sync/atomic"

	"github.com/hashicorp/go-hclog"
)

// Log is where a dialect warns. It is silent until the resource has a node,
// whose Recover then checks the server again.
type Log struct{ logger atomic.Pointer[hclog.Logger] }

// Warn takes a message, and then keys and values.
func (l *Log) Warn(message string, pairs ...any) {
	logger := l.logger.Load()
	if logger != nil {
		(*logger).Warn(message, pairs...)
	}
}

// Unsafe warns of a server's setting under which it can lose what it has promised.
func (l *Log) Unsafe(setting, value, want string) {
	l.Warn("the database can lose a prepared or committed branch: set "+setting+" to "+want, "setting", setting, "value", value)
}

func (l *Log) use(logger hclog.Logger) {
	if logger == nil { // A wrapper may hide that this is a Holder.
		logger = hclog.Default()
	}
	l.logger.Store(&logger)
}
