//go:build linux

package main

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"time"
)

// cost is what a member spends, as the mean of several.
type cost struct {
	core    float64 // per cent
	sockets float64
	memory  float64 // MiB that it shares with no other process
}

func (c cost) String() string {
	return fmt.Sprintf("%.2f%% of a core, %.1f sockets, %.1f MiB", c.core, c.sockets, c.memory)
}

// meter starts to measure members, and returns the function that ends that.
func (c *cluster) meter(members []*process) func() (cost, error) {
	used := func() (total time.Duration, err error) {
		err = c.order(members, order{})
		for _, p := range members {
			total += p.last.CPU
		}
		return total, err
	}
	before, startErr := used()
	began := time.Now()
	return func() (mean cost, err error) {
		after, err := used()
		count := float64(len(members))
		mean.core = 100 * (after - before).Seconds() / time.Since(began).Seconds() / count
		for _, p := range members {
			dir := fmt.Sprint("/proc/", p.cmd.Process.Pid)
			kib, memoryErr := field(dir+"/status", "RssAnon:", 0)
			mean.sockets = mean.sockets + sockets(dir)/count
			mean.memory = mean.memory + kib/1024/count
			err = errors.Join(err, memoryErr)
		}
		return mean, errors.Join(startErr, err)
	}
}

func sockets(dir string) (count float64) {
	files, _ := filepath.Glob(dir + "/fd/*") // the pattern is valid
	for _, file := range files {
		target, err := os.Readlink(file)
		if err == nil && strings.HasPrefix(target, "socket:") {
			count++
		}
	}
	return count
}

// field returns one of the numbers that follow a label in a file of /proc.
func field(path, label string, index int) (float64, error) {
	text, err := os.ReadFile(path)
	_, rest, _ := strings.Cut(string(text), label)
	fields := strings.Fields(rest)
	if len(fields) > index {
		return strconv.ParseFloat(fields[index], 64)
	}
	return 0, errors.Join(err, fmt.Errorf("%s has no %s", path, label))
}

// traffic returns the packets a second on loopback, in each of the next seconds.
func (b *bench) traffic(seconds int) (rates []float64, err error) {
	packets := func() float64 {
		count, readErr := field("/proc/net/dev", "lo:", 1)
		err = errors.Join(err, readErr)
		return count
	}
	for range seconds {
		before := packets()
		began := time.Now()
		b.wait(1)
		rates = append(rates, (packets()-before)/time.Since(began).Seconds())
	}
	return rates, err
}
