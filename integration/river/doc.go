// Package river holds the tests that enqueue River's jobs inside transactions. It
// is a module of its own, since River needs a later Go than the library does.
package river
