package main

import (
	"context"
	"flag"
	"fmt"
	"slices"

	"github.com/nbac/nbac/commit"
)

var evictCommand = command{
	name: "evict", args: "NAME", summary: "declare that a member will never return",
	help: `Evicts each log of that name that is down, cluster-wide and for good, so that the
decided transactions which wait for it can be forgotten. An evicted log that
comes back is refused. A node with an empty data directory can take the name,
before or after; while too few members are left, transactions are refused.
Any member will do, since it searches the cluster for those logs. A stateless
member never needs this. Eviction decides nothing: for that, see nbac resolve.`,
	setup: onMember("evict", "The log of %q will be refused for good, and what it has not applied it never will."),
}

var releaseCommand = command{
	name: "release", args: "NAME", summary: "drop the outcomes kept for an evicted member",
	help: `Lets the outcomes that were kept for an evicted member expire. Run it once that
member's databases hold none of its prepared branches.`,
	setup: onMember("release", "The outcomes kept for %q will go. A branch that its databases still hold may then never be resolved."),
}

// onMember sets up a command that posts a name to a route, and shows the evictions of that name.
func onMember(route, warning string) func(*tool, *flag.FlagSet) action {
	return func(t *tool, flags *flag.FlagSet) action {
		consent := t.consent(flags)
		return t.remote(flags, func(ctx context.Context, c *client, args []string) error {
			name := args[0]
			if err := c.needToken(); err != nil {
				return err
			}
			if err := consent.ask(fmt.Sprintf(warning, name), route); err != nil {
				return err
			}
			if _, err := post[struct{}](ctx, c, route, map[string]string{"name": name}); err != nil {
				return err
			}
			s, err := c.status(ctx)
			if err != nil {
				return fmt.Errorf("it is done, but then: %w", err)
			}
			evicted := slices.DeleteFunc(s.Evicted, func(e commit.Eviction) bool { return e.Name != name })
			return report(t, evicted, func(out *sheet) {
				out.row("MEMBER", "STATE", "LOG")
				for _, e := range evicted {
					out.row(e.Name, evictionState(e), e.Log)
				}
			})
		})
	}
}
