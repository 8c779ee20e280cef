package reference

import (
	"cmp"
	"strings"
)

// CompareTags orders tags for people: a run of digits counts as a number, so v1.2 comes before v1.10.
func CompareTags(a, b string) int {
	for restA, restB := a, b; restA != "" && restB != ""; {
		partA, partB := firstPart(restA), firstPart(restB)
		restA, restB = restA[len(partA):], restB[len(partB):]
		order := 0
		if isDigit(rune(partA[0])) && isDigit(rune(partB[0])) {
			partA, partB = strings.TrimLeft(partA, "0"), strings.TrimLeft(partB, "0")
			order = cmp.Compare(len(partA), len(partB))
		}
		if order := cmp.Or(order, cmp.Compare(partA, partB)); order != 0 {
			return order
		}
		if (restA == "") != (restB == "") {
			return cmp.Compare(restA, restB)
		}
	}
	return cmp.Compare(a, b)
}

// firstPart returns the digits that text starts with, or else all that comes before its first digit.
func firstPart(text string) string {
	end := strings.IndexFunc(text, func(r rune) bool { return isDigit(r) != isDigit(rune(text[0])) })
	if end < 0 {
		return text
	}
	return text[:end]
}

func isDigit(r rune) bool { return '0' <= r && r <= '9' }
