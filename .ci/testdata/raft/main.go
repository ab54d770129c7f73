// A service that uses hashicorp/raft, and the global go-metrics sink with it.
package main

import (
	"log"
	"slices"
	"time"

	metrics "github.com/hashicorp/go-metrics/compat"
	"github.com/hashicorp/raft"

	"github.com/nbac/nbac/commit"
	"github.com/nbac/nbac/membership"
)

var _, _ = raft.NewRaft, commit.Open

func main() {
	sink := metrics.NewInmemSink(time.Hour, time.Hour)
	if _, err := metrics.NewGlobal(&metrics.Config{FilterDefault: true}, sink); err != nil {
		log.Fatal(err)
	}
	node, err := membership.New(membership.Config{Name: "a", Listen: "127.0.0.1:0"})
	if err == nil {
		err = node.Start()
	}
	if err != nil || node.Close() != nil {
		log.Fatal("gossip failed: ", err)
	}
	counters := sink.Data()[0].Counters
	for name, series := range counters {
		if !slices.Contains(series.Labels, metrics.Label{Name: "library", Value: "nbac"}) {
			log.Fatalf("the series %s is not labelled", name)
		}
	}
	if len(counters) == 0 {
		log.Fatal("gossip wrote no series, so this checks nothing")
	}
}
