package commit

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/nbac/nbac/internal/protocol"
)

// start takes the log and the sockets, and joins the cluster. If it fails, it has released them.
func (l *loop) start() error {
	if err := l.open(); err != nil {
		l.stop(err)
		return errors.Join(err, l.release())
	}
	l.step(func() {}) // This hands out the calls to Recover.
	err := l.mesh.Start((*handler)(l))
	if err != nil {
		l.stop(err)
	}
	go l.run()
	if err != nil {
		return errors.Join(err, l.close())
	}
	return nil
}

// open takes the log and the sockets.
func (l *loop) open() (err error) {
	// The generator is seeded by the operating system.
	l.self = protocol.Member{Name: l.cfg.Name, Log: rand.Uint64() | 1, Boot: rand.Uint64() | 1}
	var records []protocol.Record
	if !l.cfg.Stateless {
		records, err = l.openLog()
		if err != nil {
			return err
		}
		l.self.Log = l.log.ID()
		l.self.Starts = l.log.Starts()
	}
	l.started = time.Now()
	cfg := l.cfg.core(l.self)
	cfg.RunLength = runLength
	cfg.SkipIDs = l.submits.skipTo
	cfg.AddsResources = !l.cfg.Stateless && addsResources(l.cfg.Dir)
	l.core, err = protocol.Start(cfg, records)
	if err != nil {
		return err
	}
	for name, r := range l.cfg.Resources {
		l.runners[name], err = newRunner(l, name, r)
		if err != nil {
			return fmt.Errorf("binding resource %q: %w", name, err)
		}
		l.runners[name].configured = true
	}
	missing := l.core.Status().MissingResources()
	if len(missing) > 0 {
		l.logger.Warn("the log has open branches that wait for AddResource", "resources", missing)
	}
	if err := l.connect(l.core.Offers().Short()); err != nil {
		return err
	}
	l.announceOffers()
	return nil
}

// run does the node's slow chores, then takes it down once it has stopped.
func (l *loop) run() {
	chores := time.NewTicker(time.Second)
	defer chores.Stop()
	for l.ctx.Err() == nil {
		select {
		case <-chores.C:
			l.watchDisk()
			l.rememberPeers()
			l.step(l.watchSiblings)
			l.step(l.trim) // unforced records pile up while nothing else is written
		case <-l.ctx.Done():
		}
	}
	err := l.err()
	if !errors.Is(err, ErrClosed) {
		l.logger.Error("the node has stopped", "error", err)
	}
	l.mu.Lock() // once we have held it, no step does anything more
	l.disarm()
	for _, cancel := range l.preparing {
		cancel()
	}
	for _, r := range l.runners {
		r.retries.stop()
	}
	l.mu.Unlock()
	for _, tx := range l.submits.close(l.err()) {
		tx.withdraw(protocol.Unavailable, l.err())
		tx.wake()
	}
	l.closeErr = l.release()
	close(l.closed)
}

// watchSiblings names the siblings whose unprepared work this node would be the
// first to end. They can hold locks before a transaction is submitted, when no
// decider watches them yet.
func (l *loop) watchSiblings() {
	siblings := make(map[uint64]bool)
	shared := false
	for name, r := range l.runners {
		if !r.sharesLocks() {
			continue
		}
		shared = true
		log, ok := l.core.Status().Predecessor(name)
		if ok {
			siblings[log] = true
		}
	}
	l.mesh.WatchSiblings(slices.Collect(maps.Keys(siblings)))
	_, _, oldest := l.core.Status().Open()
	if shared && len(l.preparing) > 0 && oldest > releaseEvery {
		l.tasks.Go(l.mesh.Alert) // A Prepare may be waiting for a lock.
	}
}

// release frees the log last. Its lock keeps the next start from calling
// Recover while a call of this one is still running.
func (l *loop) release() (err error) {
	if l.mesh != nil {
		err = l.mesh.Close()
	}
	l.tasks.Wait()
	if l.log != nil {
		err = errors.Join(err, l.log.Close())
	}
	return err
}

// close stops the loop, and waits until all is released.
func (l *loop) close() error {
	l.rememberPeers()
	l.stop(ErrClosed)
	<-l.closed
	return l.closeErr
}

// fail stops the loop for good.
func (l *loop) fail(err error) { l.stop(fmt.Errorf("commit: node %q stopped: %w", l.cfg.Name, err)) }

// err returns why the loop has stopped, or nil.
func (l *loop) err() error {
	if l.ctx.Err() == nil { // This takes no lock, and Cause does.
		return nil
	}
	return context.Cause(l.ctx)
}
