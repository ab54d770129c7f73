// A service whose Raft needs the newer go-metrics, and that has raised memberlist
// to match, as the README advises.
package main

import (
	"github.com/hashicorp/raft"

	"github.com/nbac/nbac/commit"
)

var _, _ = raft.NewRaft, commit.Open

func main() {}
