package relay

import (
	"fmt"
	"math"
	"slices"
	"testing"
	"time"
)

// crowd has helpers enough, and no links. It counts the calls that it is given.
type crowd struct {
	now   uint64
	calls int
}

func (c *crowd) Now() uint64             { return c.now }
func (c *crowd) SendCall(string, Call)   { c.calls++ }
func (*crowd) SendAnswer(string, Answer) {}
func (*crowd) Adjacent(string) bool      { return false }

func (*crowd) Helpers(count int, _ []string, _ bool) []string {
	return slices.Repeat([]string{"helper"}, count)
}

func TestSearchWidensSlowlyAndIsRationed(t *testing.T) {
	const ticksPerSecond = 20
	wall := time.Now()
	run := func(names, most int) (calls []int) { // in each of 20 s
		links := &crowd{}
		f := NewFinder(Process{Name: "self"}, links)
		for range 20 {
			links.calls = 0
			for range ticksPerSecond {
				for i := range names {
					f.Seek(fmt.Sprint(i), most, wall.Add(time.Duration(links.now)*time.Second/ticksPerSecond))
				}
				links.now++
			}
			calls = append(calls, links.calls)
		}
		return calls
	}
	if got := run(1, WideRounds); got[0] != 3+6+6 || got[1] != 6 || slices.Max(got[2:]) > 0 {
		t.Errorf("a dead peer cost %v", got)
	}
	if got := run(1, math.MaxInt); slices.Max(got[1:]) != 6 || slices.Max(got[10:]) != 6 {
		t.Errorf("a live peer cost %v", got)
	}
	if got := run(1000, math.MaxInt); slices.Max(got[1:]) > 6*6 {
		t.Errorf("a thousand peers cost %v", got)
	}
}

func TestSearchStateIsBoundedAndExpires(t *testing.T) {
	links, wall := &crowd{}, time.Now()
	f := NewFinder(Process{Name: "self"}, links)
	f.Seek("c", 1, wall)
	for i := range uint64(maxMembers + 1) {
		name := fmt.Sprint(i)
		wall = wall.Add(time.Second)
		f.HearCall("b", Call{Sender: "b", Seq: i, To: []string{name, name + "'"}}, true, wall)
		f.HearAnswer(Answer{Count: 1, Path: []Process{{"c", i}}})
	}
	if len(f.calls) != maxCalls || len(f.callers) != maxCalls || len(f.beats) != maxMembers {
		t.Errorf("%d calls, %d callees and %d answers are held", len(f.calls), len(f.callers), len(f.beats))
	}
	links.now += memoryTicks
	f.Expire()
	if len(f.calls)+len(f.callers)+len(f.beats) > 0 || f.detector.Counter(Process{"c", 0}) > 0 {
		t.Error("they were not forgotten")
	}
}
