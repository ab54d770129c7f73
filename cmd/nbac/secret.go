package main

import (
	"context"
	"crypto/rand"
	"encoding/hex"
	"flag"
	"fmt"
	"io"
	"os"

	"github.com/nbac/nbac/commit"
)

var keygenCommand = command{
	name: "keygen", summary: "print a new cluster secret or admin token",
	help: `Prints 32 random bytes in hexadecimal, for a secret file or a token file:

  (umask 077; nbac keygen > secret)`,
	setup: func(t *tool, flags *flag.FlagSet) action {
		t.jsonFlag(flags)
		return func(context.Context, []string) error {
			var random [32]byte
			_, _ = rand.Read(random[:]) // it never fails
			secret := hex.EncodeToString(random[:])
			return report(t, map[string]string{"secret": secret}, func(s *sheet) { s.row(secret) })
		}
	},
}

// source is where a secret comes from: a file, or else a variable of the
// environment. It is never a flag, which other users could see.
type source struct {
	file     string
	variable string
	value    string // of the variable
}

func (t *tool) source(flags *flag.FlagSet, name, variable, what string) *source {
	s := &source{variable: variable, value: t.getenv(variable)}
	flags.StringVar(&s.file, name, "", "the `FILE` with "+what+", if not $"+variable)
	return s
}

func (t *tool) token(flags *flag.FlagSet) *source {
	return t.source(flags, "token-file", "NBAC_TOKEN", "the admin token")
}

const maxSecretFile = 64 << 10

// read returns no secret and no error if neither place is set.
func (s *source) read() (secret []byte, accept [][]byte, err error) {
	from := s.variable
	text := []byte(s.value)
	switch {
	case s.file != "":
		from = s.file
		text, err = readSecretFile(s.file)
		if err != nil {
			return nil, nil, err
		}
	case s.value == "":
		return nil, nil, nil
	}
	secret, accept, err = commit.ParseSecrets(text)
	if err != nil {
		err = fmt.Errorf("reading %s: %w", from, err)
	}
	return secret, accept, err
}

func readSecretFile(name string) ([]byte, error) {
	f, err := os.Open(name)
	if err != nil {
		return nil, err
	}
	defer func() { _ = f.Close() }()
	text, err := io.ReadAll(io.LimitReader(f, maxSecretFile+1))
	if len(text) > maxSecretFile {
		return nil, fmt.Errorf("%s is over %s, which is too long for a secret", name, size(maxSecretFile))
	}
	return text, err
}
