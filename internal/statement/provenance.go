package statement

import (
	"cmp"
	"encoding/json"
	"regexp"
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

// UnmarshalJSON also takes a bare URI. A value of another type is left out, so that the fields after it are still read.
func (m *material) UnmarshalJSON(data []byte) error {
	type fields material
	if json.Unmarshal(data, &m.URI) != nil {
		_ = json.Unmarshal(data, (*fields)(m))
	}
	return nil
}

var gitURI = regexp.MustCompile(`^(?:[a-z+]+://(?:[^/@]+@)?|git@)([^/:]+)[/:]([^@#?]+?)(?:\.git)?/?(?:[@#?]|$)`)

// repository returns the host and the path, which are the same in all the ways to write a URI. It is "" for any other text.
func (m material) repository() string {
	match := gitURI.FindStringSubmatch(strings.ToLower(m.URI))
	if match == nil {
		return ""
	}
	return match[1] + "/" + match[2]
}

type buildKitMetadata struct{ VCS struct{ Revision string } }

// BuildIn reads a predicate of SLSA provenance, in version 0.1, 0.2 or 1.
func BuildIn(predicate []byte) Build {
	var p struct {
		Builder    struct{ ID string }
		Invocation struct{ ConfigSource material }
		Materials  []material
		Recipe     struct{ DefinedInMaterial *uint }
		Metadata   struct {
			BuildKit buildKitMetadata `json:"https://mobyproject.org/buildkit@v1#metadata"`
		}
		BuildDefinition struct {
			ExternalParameters struct {
				ConfigSource, Source, Repository material
				Workflow                         struct{ Repository material }
			}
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
	parameters := p.BuildDefinition.ExternalParameters
	sources := []material{p.Invocation.ConfigSource, parameters.ConfigSource, parameters.Source, parameters.Workflow.Repository, parameters.Repository}
	if i := p.Recipe.DefinedInMaterial; i != nil && *i < uint(len(p.Materials)) {
		sources = append(sources, p.Materials[*i])
	}
	var commit, repository string
	for _, source := range sources {
		commit, repository = cmp.Or(commit, source.commit()), cmp.Or(repository, source.repository())
	}
	commit = cmp.Or(commit, p.Metadata.BuildKit.VCS.Revision, p.RunDetails.Metadata.BuildKit.VCS.Revision,
		onlyCommit(append(p.Materials, p.BuildDefinition.ResolvedDependencies...), repository))
	return Build{cmp.Or(p.RunDetails.Builder.ID, p.Builder.ID), commit}
}

// onlyCommit returns "" if several commits may be that of the source, since materials have no order. The repository may be unknown.
func onlyCommit(materials []material, repository string) (commit string) {
	for _, m := range materials {
		// A SHA-1 may also be that of a file.
		isCommit := m.Digest.GitCommit != "" || m.Digest.SHA1 != "" && strings.Contains(m.URI, "git")
		isElsewhere := repository != "" && m.repository() != "" && m.repository() != repository
		if !isCommit || isElsewhere {
			continue
		}
		if commit != "" && commit != m.commit() {
			return ""
		}
		commit = m.commit()
	}
	return commit
}
