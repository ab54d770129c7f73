// A service that uses Consul's client. It only has to build.
package main

import (
	"github.com/hashicorp/consul/api"

	"github.com/nbac/nbac/commit"
)

var _, _ = api.NewClient, commit.Open

func main() {}
