package client

import (
	"net/http"
	"net/url"
	"slices"
	"strings"
)

// scanner reads the tokens and quoted strings that RFC 9110 builds its header fields from.
type scanner struct{ rest string }

// skip drops any of these characters, and spaces.
func (s *scanner) skip(characters string) { s.rest = strings.TrimLeft(s.rest, " \t"+characters) }

// take drops prefix if it comes next.
func (s *scanner) take(prefix string) (found bool) {
	s.skip("")
	s.rest, found = strings.CutPrefix(s.rest, prefix)
	return found
}

// until returns what stands before the first of the stops.
func (s *scanner) until(stops string) string {
	end := strings.IndexAny(s.rest, stops)
	if end < 0 {
		end = len(s.rest)
	}
	text := s.rest[:end]
	s.rest = s.rest[end:]
	return text
}

// value reads a quoted string, or a bare one that ends at one of the stops.
func (s *scanner) value(stops string) string {
	if !s.take(`"`) {
		return s.until(stops)
	}
	var text strings.Builder
	for {
		text.WriteString(s.until(`"\`))
		if len(s.rest) < 2 || s.rest[0] == '"' {
			s.rest = s.rest[min(1, len(s.rest)):]
			return text.String()
		}
		text.WriteByte(s.rest[1])
		s.rest = s.rest[2:]
	}
}

// The schemes of authentication that affix knows.
const (
	basic  = "basic"
	bearer = "bearer"
)

// challenge is one way to authenticate that a server offers. Scheme and names are in lower case.
type challenge struct {
	scheme string
	params map[string]string
	from   *url.URL
}

func (c challenge) scopes() []string { return strings.Fields(c.params["scope"]) }

// lacksPermission reports whether the token was valid, and only lacked the right to do this.
func (c challenge) lacksPermission() bool { return c.params["error"] == "insufficient_scope" }

// challengesIn reads WWW-Authenticate, where commas separate both challenges and their parameters.
func challengesIn(header http.Header) (all []challenge) {
	for _, line := range header.Values("WWW-Authenticate") {
		s := scanner{line}
		for first := true; s.rest != ""; {
			s.skip("")
			afterComma := s.take(",") || first
			first = false
			s.skip(",")
			name := strings.ToLower(s.until(" \t,="))
			switch {
			case s.take("="):
				if value := s.value(" \t,"); len(all) > 0 {
					all[len(all)-1].params[name] = value
				}
			case afterComma && name != "": // without a comma, it is the token68 of a scheme
				all = append(all, challenge{scheme: name, params: map[string]string{}})
			}
		}
	}
	return all
}

// bestChallenge picks a token, which keeps the password off each request, before basic.
func bestChallenge(header http.Header) (best challenge, found bool) {
	for _, c := range challengesIn(header) {
		if c.scheme == bearer && c.params["realm"] != "" {
			return c, true
		}
		if c.scheme == basic {
			best, found = c, true
		}
	}
	return best, found
}

// NextLink returns the target of the link (RFC 8288) to the next page. Some
// registries name no relation, so such a link serves if none is "next".
func (a Answer) NextLink() (unnamed string) {
	for _, line := range a.Header.Values("Link") {
		s := scanner{line}
		for target := s.linkTarget(); target != ""; target = s.linkTarget() {
			params := s.linkParams()
			relations, named := params["rel"]
			switch {
			case params["anchor"] != "": // it is about another resource
			case slices.Contains(strings.Fields(strings.ToLower(strings.Trim(relations, "'"))), "next"):
				return target
			case !named && unnamed == "":
				unnamed = target
			}
			s.skip(",")
		}
	}
	return unnamed
}

// linkTarget returns "" if no link comes next. Some registries leave out the angle brackets.
func (s *scanner) linkTarget() string {
	if !s.take("<") {
		if target := s.value(" \t;,"); strings.ContainsAny(target, "/?") {
			return target
		}
		return ""
	}
	if target := s.until(">"); s.take(">") {
		return target
	}
	return ""
}

// linkParams keeps the first value of each name.
func (s *scanner) linkParams() map[string]string {
	params := map[string]string{}
	for s.take(";") {
		s.skip("")
		name, value := strings.ToLower(s.until(" \t=;,")), ""
		if s.take("=") {
			value = s.value(";,")
		}
		if _, seen := params[name]; !seen {
			params[name] = value
		}
	}
	return params
}
