// Package jsonstream reads JSON of any size in constant memory. encoding/json
// cannot: it holds each string whole, and the payload of an envelope is one string.
package jsonstream

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
)

const (
	// MaxNesting is that of encoding/json.
	MaxNesting = 10_000
	// maxName bounds the names of fields, and numbers.
	maxName    = 2048
	bufferSize = 32 << 10
)

// Reader reads one value after another. Each method reads one whole value, or fails.
type Reader struct {
	in io.Reader
	// buffer[at:] is still to be read. before counts the bytes that came before the buffer.
	buffer []byte
	at     int
	before int64
	err    error
	depth  int
	// copies get the bytes of the values that are being copied.
	copies []*copying
}

type copying struct {
	to   io.Writer
	from int
	err  error
}

// NewReader returns a reader that has read nothing yet.
func NewReader(in io.Reader) *Reader { return &Reader{in: in, buffer: make([]byte, 0, bufferSize)} }

// Offset returns how many bytes have been read.
func (r *Reader) Offset() int64 { return r.before + int64(r.at) }

// need makes sure that n more bytes are in the buffer.
func (r *Reader) need(n int) error {
	for len(r.buffer)-r.at < n {
		if errors.Is(r.err, io.EOF) {
			return io.ErrUnexpectedEOF
		}
		if r.err != nil {
			return r.err
		}
		for _, c := range r.copies {
			c.write(r.buffer[c.from:r.at])
			c.from = 0
		}
		r.before += int64(r.at)
		kept := copy(r.buffer[:bufferSize], r.buffer[r.at:])
		var added int
		added, r.err = r.in.Read(r.buffer[kept:bufferSize])
		r.buffer, r.at = r.buffer[:kept+added], 0
	}
	return nil
}

func (c *copying) write(p []byte) {
	if c.err == nil {
		_, c.err = c.to.Write(p)
	}
}

// Peek skips white space, and returns the first byte of what follows without reading it.
func (r *Reader) Peek() (byte, error) {
	for {
		for ; r.at < len(r.buffer); r.at++ {
			if c := r.buffer[r.at]; c != ' ' && c != '\n' && c != '\r' && c != '\t' {
				return c, nil
			}
		}
		if err := r.need(1); err != nil {
			return 0, err
		}
	}
}

// AtEnd reports whether only white space is left.
func (r *Reader) AtEnd() bool {
	_, err := r.Peek()
	return err != nil && errors.Is(r.err, io.EOF)
}

// Starts reports whether the next value starts with this byte.
func (r *Reader) Starts(first byte) bool {
	c, err := r.Peek()
	return err == nil && c == first
}

func (r *Reader) take(want byte) bool {
	if !r.Starts(want) {
		return false
	}
	r.at++
	return true
}

func (r *Reader) expect(want byte) error {
	if r.take(want) {
		return nil
	}
	c, err := r.Peek()
	if err != nil {
		return err
	}
	return fmt.Errorf("unexpected %q at byte %d", c, r.Offset()+1)
}

// Object calls member for each field of an object, which has to read the field's value. A value of another type is skipped.
func (r *Reader) Object(member func(name string) error) error {
	if !r.take('{') {
		return r.Skip()
	}
	return r.items('}', func() error {
		if !r.Starts('"') {
			return r.expect('"')
		}
		name, _, err := r.String(maxName)
		if err == nil {
			err = r.expect(':')
		}
		if err != nil {
			return err
		}
		return member(name)
	})
}

// Array calls item for each item of an array, which has to read it. A value of another type is skipped.
func (r *Reader) Array(item func() error) error {
	if !r.take('[') {
		return r.Skip()
	}
	return r.items(']', item)
}

func (r *Reader) items(end byte, item func() error) error {
	if r.depth++; r.depth > MaxNesting {
		return fmt.Errorf("it nests deeper than %d levels", MaxNesting)
	}
	defer func() { r.depth-- }()
	if r.take(end) {
		return nil
	}
	for {
		if err := item(); err != nil {
			return err
		}
		if !r.take(',') {
			return r.expect(end)
		}
	}
}

// Skip reads a value and drops it.
func (r *Reader) Skip() error {
	switch {
	case r.take('{'):
		return r.items('}', r.skipMember)
	case r.take('['):
		return r.items(']', r.Skip)
	case r.take('"'):
		return r.skipString()
	}
	_, err := r.literal()
	return err
}

func (r *Reader) skipMember() error {
	if err := r.expect('"'); err != nil {
		return err
	}
	if err := r.skipString(); err != nil {
		return err
	}
	if err := r.expect(':'); err != nil {
		return err
	}
	return r.Skip()
}

// Copy writes to w the bytes of the value that read reads.
func (r *Reader) Copy(w io.Writer, read func() error) error {
	if _, err := r.Peek(); err != nil {
		return err
	}
	c := &copying{to: w, from: r.at}
	r.copies = append(r.copies, c)
	err := read()
	r.copies = r.copies[:len(r.copies)-1]
	c.write(r.buffer[c.from:r.at])
	return errors.Join(err, c.err)
}

// literal reads a number, true, false or null.
func (r *Reader) literal() (string, error) {
	var text []byte
	for len(text) < maxName {
		if err := r.need(1); err != nil {
			return "", err
		}
		c := r.buffer[r.at]
		if c <= ' ' || c == ',' || c == ']' || c == '}' {
			break
		}
		text, r.at = append(text, c), r.at+1
	}
	if !json.Valid(text) {
		return "", fmt.Errorf("no value at byte %d", r.Offset()-int64(len(text))+1)
	}
	return string(text), nil
}
