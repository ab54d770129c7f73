package greet

import (
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strconv"
	"strings"
	"unicode"
)

// CheckAddr reports whether addr is a host and a port that can be dialled.
func CheckAddr(addr string) error {
	_, port, err := net.SplitHostPort(addr)
	if err != nil {
		return err
	}
	n, err := strconv.ParseUint(port, 10, 16)
	if err != nil || n == 0 || len(addr) > MaxName {
		return fmt.Errorf("address %s: need a port from 1 to 65535, and at most %d bytes in all", addr, MaxName)
	}
	return nil
}

// padding is what a file, a shell or a web page leaves around a setting.
func padding(r rune) bool {
	return unicode.IsSpace(r) || unicode.Is(unicode.Cf, r) || r == '"' || r == '\''
}

// Tidy strips the padding from an address that a person gave, and refuses a
// host that no resolver could ever find. The port may be missing.
func Tidy(addr string) (string, error) {
	addr = strings.TrimFunc(addr, padding)
	if strings.Contains(addr, "/") {
		return "", fmt.Errorf("%q must be a bare host:port, with no scheme, path or mask", addr)
	}
	host, _, err := net.SplitHostPort(addr)
	if err != nil {
		host = strings.Trim(addr, "[]")
	}
	if _, err := netip.ParseAddr(host); err == nil {
		return addr, nil
	}
	for _, r := range host {
		allowed := unicode.IsLetter(r) || unicode.IsDigit(r) || strings.ContainsRune("-_.", r)
		if r > unicode.MaxASCII || !allowed {
			return "", fmt.Errorf("%q must be one host:port, and a host name cannot hold %q", addr, r)
		}
	}
	if strings.HasPrefix(host, ".") || strings.Contains(host, "..") {
		return "", fmt.Errorf("%q must be one host:port, and a part of its host name is missing", addr)
	}
	return addr, nil
}

// TidyPeers returns the distinct addresses in a list whose entries may be
// empty, or lists themselves.
func TidyPeers(entries []string) (addrs []string, err error) {
	for _, entry := range entries {
		for _, addr := range strings.FieldsFunc(entry, func(r rune) bool { return padding(r) || r == ',' || r == ';' }) {
			addr, err = Tidy(addr)
			if err == nil {
				err = CheckAddr(addr)
			}
			if err != nil {
				return nil, fmt.Errorf("the peer %q must be one host:port: %w", entry, err)
			}
			if !slices.Contains(addrs, addr) {
				addrs = append(addrs, addr)
			}
		}
	}
	return addrs, nil
}
