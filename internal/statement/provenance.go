package statement

import (
	"cmp"
	"encoding/json"
	"strings"
)

// Build is what provenance claims of a build. Nothing has verified that.
type Build struct {
	Builder string `json:"builder,omitempty"`
	Commit  string `json:"commit,omitempty"`
}

type material struct {
	URI    string
	Digest struct{ GitCommit, SHA1 string }
}

func (m material) commit() string { return cmp.Or(m.Digest.GitCommit, m.Digest.SHA1) }

type buildKitMetadata struct{ VCS struct{ Revision string } }

// BuildIn reads a predicate of SLSA provenance, in version 0.1, 0.2 or 1.
func BuildIn(predicate []byte) Build {
	var p struct {
		Builder    struct{ ID string }
		Invocation struct{ ConfigSource material }
		Materials  []material
		Metadata   struct {
			BuildKit buildKitMetadata `json:"https://mobyproject.org/buildkit@v1#metadata"`
		}
		BuildDefinition struct {
			ExternalParameters   struct{ ConfigSource material }
			ResolvedDependencies []material
		}
		RunDetails struct {
			Builder  struct{ ID string }
			Metadata struct {
				BuildKit buildKitMetadata `json:"buildkit_metadata"`
			}
		}
	}
	_ = json.Unmarshal(predicate, &p) // a field of another type leaves the others as they are
	commit := cmp.Or(p.Invocation.ConfigSource.commit(), p.BuildDefinition.ExternalParameters.ConfigSource.commit(),
		p.Metadata.BuildKit.VCS.Revision, p.RunDetails.Metadata.BuildKit.VCS.Revision)
	for _, m := range append(p.Materials, p.BuildDefinition.ResolvedDependencies...) {
		// A SHA-1 may also be that of a file.
		if m.Digest.GitCommit != "" || strings.Contains(m.URI, "git") {
			commit = cmp.Or(commit, m.commit())
		}
	}
	return Build{cmp.Or(p.RunDetails.Builder.ID, p.Builder.ID), commit}
}
