package main

import (
	"bytes"
	"fmt"
	"slices"
	"strings"
)

// chart draws the main comparison as three panels of bars.
func (b *bench) chart() []byte {
	const row, label, longest = 22, 180, 400
	var body bytes.Buffer
	y := 8
	panel := func(title, suffix, format string, clients int, of func(sample) float64) {
		cells := slices.DeleteFunc(slices.Clone(b.cells), func(c *cell) bool {
			name, ok := strings.CutSuffix(c.name, suffix)
			return !ok || c.clients != clients || !slices.Contains([]string{decideName, oneWriteName, twoPhaseName, raftName}, name)
		})
		var most float64
		for _, c := range cells {
			most = max(most, median(c.each(of)))
		}
		y += row
		fmt.Fprintf(&body, `<text x="16" y="%d" font-weight="bold">%s</text>`+"\n", y, title)
		for _, c := range cells {
			y += row
			value := median(c.each(of))
			fill := "#9aa4b1"
			if strings.HasPrefix(c.name, "nbac") {
				fill = "#2563c9"
			}
			width := longest * value / most
			fmt.Fprintf(&body, `<text x="%d" y="%d" text-anchor="end">%s</text>`, label, y, strings.TrimSuffix(c.name, suffix))
			fmt.Fprintf(&body, `<rect x="%d" y="%d" width="%.1f" height="16" fill="%s"/>`, label+8, y-12, width, fill)
			fmt.Fprintf(&body, `<text x="%.1f" y="%d">`+format+"</text>\n", label+14+width, y, value)
		}
		y += row / 2
	}
	panel("Transactions a second, 1,024 clients (more is better)", "", "%.0f", many, sample.rate)
	panel("Median latency, one client (less is better)", "", "%.2f ms", 1, sample.median)
	panel("The same, with each write 2 ms slower", slowSuffix, "%.2f ms", 1, sample.median)
	return fmt.Appendf(nil, `<svg xmlns="http://www.w3.org/2000/svg" width="670" height="%d" font-family="sans-serif" font-size="13" fill="#1f2933">`+
		"\n"+`<rect width="100%%" height="100%%" fill="#fff"/>`+"\n%s</svg>\n", y+8, &body)
}
