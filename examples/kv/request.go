package main

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"regexp"
	"unicode/utf8"
)

// The limits of a request.
const (
	maxBody = 1 << 20
	maxKey  = 4 << 10
	maxKeys = 1000 // in each of the conditions and the writes
)

var errTooLarge = errors.New("too large")

func checkKey(key string) error {
	if len(key) > maxKey {
		return fmt.Errorf("%w: a key has %d bytes, over the limit of %d", errTooLarge, len(key), maxKey)
	}
	if !utf8.ValidString(key) {
		return fmt.Errorf("key %q is not UTF-8", key)
	}
	return nil
}

// parseTxn reads the body of POST /txn. It goes token by token because
// json.Unmarshal would guess: it folds case, lets a repeated name win, and
// reads a null as "". A condition lost in that way could cost money.
func parseTxn(body []byte) (*change, error) {
	if err := checkText(body); err != nil {
		return nil, err
	}
	c := &change{If: map[string]value{}, Set: map[string]value{}}
	p := parser{json.NewDecoder(bytes.NewReader(body))}
	err := p.each('{', "the body must be an object", func(field string) error {
		switch field {
		case "if":
			return p.each('{', `"if" must be an object`, func(key string) error { return p.value(c.If, key, true) })
		case "put":
			return p.each('{', `"put" must be an object`, func(key string) error { return p.value(c.Set, key, false) })
		case "delete":
			return p.each('[', `"delete" must be an array of strings`, func(key string) error { return add(c.Set, key, nil) })
		}
		return fmt.Errorf(`unknown field %q: the fields are "if", "put" and "delete"`, field)
	})
	return c, err
}

// escapes matches each escape of JSON, and captures half a surrogate pair.
var escapes = regexp.MustCompile(`\\u(?i:d[89ab]..)\\u(?i:d[c-f]..)|(\\u(?i:d[89a-f]..))|\\.`)

// checkText refuses bad JSON, and what the decoder would turn into U+FFFD.
func checkText(body []byte) error {
	if err := json.Unmarshal(body, new(json.RawMessage)); err != nil {
		return fmt.Errorf("the body is not JSON: %w", err)
	}
	if !utf8.Valid(body) {
		return errors.New("the body is not UTF-8")
	}
	for _, m := range escapes.FindAllSubmatch(body, -1) {
		if m[1] != nil {
			return fmt.Errorf("%s is half of a surrogate pair", m[1])
		}
	}
	return nil
}

type parser struct{ *json.Decoder }

// each visits the names of an object or the strings of an array.
func (p parser) each(open json.Delim, complaint string, visit func(string) error) error {
	t, _ := p.Token()
	if t != open {
		return errors.New(complaint)
	}
	for p.More() {
		t, _ := p.Token()
		name, ok := t.(string)
		if !ok {
			return errors.New(complaint)
		}
		if err := visit(name); err != nil {
			return err
		}
	}
	_, err := p.Token()
	return err
}

func (p parser) value(into map[string]value, key string, nullable bool) error {
	t, err := p.Token()
	if s, ok := t.(string); ok {
		return add(into, key, value(s))
	}
	if t == nil && err == nil && nullable {
		return add(into, key, nil)
	}
	return fmt.Errorf("the value of key %q must be a string", key)
}

func add(into map[string]value, key string, v value) error {
	if err := checkKey(key); err != nil {
		return err
	}
	_, twice := into[key]
	if twice {
		return fmt.Errorf("key %q is given twice", key)
	}
	if len(into) == maxKeys {
		return fmt.Errorf("%w: a transaction can test %d keys and write %d", errTooLarge, maxKeys, maxKeys)
	}
	into[key] = v
	return nil
}
