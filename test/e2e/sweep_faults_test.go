//go:build unix

package e2e

import (
	"maps"
	"net/http"
	"net/http/httptest"
	"slices"
	"strconv"
	"syscall"

	"github.com/affix-oci/affix/test/rig"
)

// This file lists what can happen at a step.

type mishap struct {
	name string
	// verbs are the steps that it can happen at.
	verbs []string
	// lasting makes it happen at each later step of the same name too.
	lasting bool
	// oneIn thins out a mishap that takes long, and keeps it out of a sample.
	oneIn uint64

	answer rig.Handler   // for a request
	errno  syscall.Errno // for a file operation
	// kills ends the process: after the registry has acted, or before a file operation.
	kills bool
	// job, if set, runs before the step, which then goes on as usual.
	job *otherJob
}

var (
	requestsWithEffect = []string{"GET", "POST", "PATCH", "PUT", "DELETE"}
	allRequests        = append([]string{"HEAD"}, requestsWithEffect...)
	fileWrites         = []string{"create", "write", "truncate", "sync", "rename", "link", "mkdir"}
	fileChanges        = append([]string{"remove"}, fileWrites...)
	allFileCalls       = slices.Concat([]string{"open", "stat", "read", "list", "lock"}, fileChanges)

	tooManyRequests = rig.Refusal(http.StatusTooManyRequests, "TOOMANYREQUESTS", "slow down")
)

var mishaps = slices.Concat(
	onceAndLasting(mishap{name: "500", verbs: allRequests, answer: rig.Refusal(http.StatusInternalServerError, "UNKNOWN", "broken")}),
	onceAndLasting(mishap{name: "403", verbs: allRequests, answer: rig.Refusal(http.StatusForbidden, "DENIED", "not for you")}),
	onceAndLasting(mishap{name: "cut-before", verbs: allRequests, answer: cutBefore}),
	onceAndLasting(mishap{name: "cut-after", verbs: requestsWithEffect, answer: cutAfter}),
	onceAndLasting(mishap{name: "EIO", verbs: allFileCalls, errno: syscall.EIO}),
	onceAndLasting(mishap{name: "ENOSPC", verbs: fileWrites, errno: syscall.ENOSPC}),
	[]mishap{
		{name: "429-once", verbs: allRequests, answer: tooManyRequests},
		{name: "429-lasting", verbs: allRequests, answer: tooManyRequests, lasting: true, oneIn: 16}, // affix tries for 40 s
		{name: "429-for-an-hour", verbs: allRequests, answer: comeBackInAnHour, lasting: true},
		{name: "kill", verbs: slices.Concat(allRequests, fileChanges), answer: cutAfter, errno: syscall.EIO, kills: true},
	},
)

func onceAndLasting(once mishap) []mishap {
	lasting := once
	once.name, lasting.name, lasting.lasting = once.name+"-once", once.name+"-lasting", true
	return []mishap{once, lasting}
}

func comeBackInAnHour(w http.ResponseWriter, r *http.Request, next http.Handler) {
	w.Header().Set("Retry-After", "3600")
	tooManyRequests(w, r, next)
}

func cutBefore(http.ResponseWriter, *http.Request, http.Handler) { panic(http.ErrAbortHandler) }

// cutAfter lets the registry act. The client gets half of what it has asked to read, and no answer to anything else.
func cutAfter(w http.ResponseWriter, r *http.Request, next http.Handler) {
	answer := httptest.NewRecorder()
	next.ServeHTTP(answer, r)
	if body := answer.Body.Bytes(); r.Method == http.MethodGet && len(body) > 0 {
		maps.Copy(w.Header(), answer.Header())
		w.Header().Set("Content-Length", strconv.Itoa(len(body)))
		w.WriteHeader(answer.Code)
		_, _ = w.Write(body[:len(body)/2])
		_ = http.NewResponseController(w).Flush()
	}
	panic(http.ErrAbortHandler)
}
