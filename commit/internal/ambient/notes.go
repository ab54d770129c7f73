package ambient

import "sync"

// NoteWrite records that the part is about to run a statement that may write.
func (p *Part) NoteWrite() { p.wrote.Store(true) }

// MayHaveWritten reports false if every statement that this part has run by
// context was certainly a read. It says nothing of the part's payloads and
// receipts, nor of the services that it has called.
func (p *Part) MayHaveWritten() bool { return p.wrote.Load() }

// AcrossTries returns a map that all the tries of one Run share, in which a
// resource can keep what an earlier try has used up. It is nil at a called
// service, which gets a new request for each try.
func (p *Part) AcrossTries() *sync.Map { return p.tries }
