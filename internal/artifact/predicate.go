package artifact

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"regexp"
	"slices"
	"strings"

	"github.com/opencontainers/go-digest"
	ocispec "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/affix-oci/affix/internal/attachment"
	"github.com/affix-oci/affix/internal/compression"
	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/files"
	"github.com/affix-oci/affix/internal/graph"
	"github.com/affix-oci/affix/internal/jsonstream"
	"github.com/affix-oci/affix/internal/kind"
	"github.com/affix-oci/affix/internal/notice"
	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/internal/safefile"
	"github.com/affix-oci/affix/internal/statement"
	"github.com/affix-oci/affix/internal/store"
	"github.com/affix-oci/affix/internal/textfile"
)

// wrapping is what a manifest says about one of its files.
type wrapping struct {
	// subject is empty for a file that is attached to nothing.
	subject digest.Digest
	// isWrapper says that its type is that of a statement, an envelope or a bundle.
	isWrapper, isSignature bool
}

// narrow keeps the layers that the selector asks for. cosign adds each attestation as a further layer, so there the last is the latest.
func (p *puller) narrow(a graph.Attachment) *oci.Manifest {
	m := p.opts.Selector.Narrow(a)
	if !p.opts.Predicate || !p.opts.Selector.Latest || p.opts.narrows() || a.Link.Tie() != attachment.ByTag || !kind.IsWrapper(a.Type()) {
		return m
	}
	latest := *m
	latest.Layers = m.Layers[max(0, len(m.Layers)-1):]
	return &latest
}

func (p *puller) noteWrapping(m *oci.Manifest, isRoot bool, taken []files.File) {
	var subject digest.Digest
	if isRoot && p.subject != "" {
		subject = p.subject
	} else if m.Subject != nil {
		subject = m.Subject.Digest
	}
	for _, file := range taken {
		isSignature := slices.Contains(kind.Of(m.Type(), m.Annotations, m.Layers), kind.Signature) && !slices.Contains(p.opts.Selector.Types, kind.SBOM)
		p.wrapped[file.Name] = wrapping{subject, kind.IsWrapper(file.MediaType) || kind.IsWrapper(m.Type()) && len(m.Layers) == 1, isSignature}
	}
}

func (p *puller) pointToPredicates(ctx context.Context) {
	if slices.ContainsFunc(p.pulled.Files, func(f files.File) bool { return p.wrapped[f.Name].isWrapper && !p.wrapped[f.Name].isSignature }) {
		notice.Infof(ctx, "this is an attestation; add --predicate to get the document inside it, such as the SBOM itself")
	}
}

// spool is a scratch file that holds several pieces of content, one after another.
type spool struct {
	*safefile.Scratch
	size int64
}

// add returns what write has written, as a blob.
func (s *spool) add(write func(io.Writer) error) (store.Blob, error) {
	start, digester := s.size, digest.Canonical.Digester()
	out := bufio.NewWriter(io.MultiWriter(s.File, digester.Hash(), store.WriterFunc(func(p []byte) (int, error) {
		s.size += int64(len(p))
		return len(p), nil
	})))
	err := errors.Join(write(out), out.Flush())
	open := func(_ context.Context, from, to int64) (io.ReadCloser, error) {
		return io.NopCloser(io.NewSectionReader(s.File, start+from, to-from)), nil
	}
	return store.Blob{Descriptor: oci.Descriptor{Digest: digester.Digest(), Size: s.size - start}, Open: open}, err
}

// openPredicates puts the predicate in the place of each file that has one. All are checked before any is saved.
func (p *puller) openPredicates(ctx context.Context) (io.Closer, error) {
	scratch, err := safefile.NewScratch()
	if err != nil {
		return nil, err
	}
	s := &spool{Scratch: scratch}
	if !slices.ContainsFunc(p.pulled.Files, func(f files.File) bool { return p.wrapped[f.Name].subject != "" || p.wrapped[f.Name].isWrapper }) {
		notice.Infof(ctx, "these are the files of the artifact itself; add --artifact-type sbom to get the SBOM that is attached to it")
	}
	for i, file := range p.pulled.Files {
		w, isLayer := p.wrapped[file.Name]
		if !isLayer || files.IsDirectory(file.Descriptor) {
			continue
		}
		if p.pulled.Files[i], err = p.openPredicate(ctx, s, file, w); err != nil {
			return nil, errors.Join(fmt.Errorf("%s: %w", file.Name, err), s.Close())
		}
	}
	return s, nil
}

var jsonEnding = regexp.MustCompile(`(\.jsonl?)?(\.gz|\.zst)?$`)

func (p *puller) openPredicate(ctx context.Context, s *spool, file files.File, w wrapping) (files.File, error) {
	stored, err := s.add(func(out io.Writer) error {
		_, err := file.Stream(ctx, out)
		return err
	})
	if err != nil {
		return file, err
	}
	file.Open, file.Origin = stored.Open, nil
	// The predicate may come before the fields that say whether it is wanted, so there are two passes.
	var statements []statement.Statement
	var inData []bool
	err = eachDocument(ctx, stored, func(r *jsonstream.Reader) error {
		isInData := false
		found, err := statement.Open(r, statement.Visitor{Predicate: func(r *jsonstream.Reader) (err error) {
			isInData, err = isCosignData(r)
			return err
		}})
		statements, inData = append(statements, found), append(inData, isInData)
		return err
	})
	isStatement := func(s statement.Statement) bool { return s.IsStatement }
	switch {
	case err != nil && (w.isWrapper || slices.ContainsFunc(statements, func(s statement.Statement) bool { return s.IsStatement || s.IsEnvelope })):
		return file, fault.Check.Errorf("it cannot be opened: %w", err)
	case w.isWrapper && !w.isSignature && !slices.ContainsFunc(statements, isStatement):
		return file, fault.Check.Errorf("it holds no in-toto statement; leave out --predicate to get it as it is")
	case !slices.ContainsFunc(statements, isStatement):
		return file, nil
	}
	wanted, err := p.chooseStatements(ctx, statements, w.subject)
	if err != nil {
		return file, err
	}
	isText, i := false, -1
	predicate, err := s.add(func(out io.Writer) error {
		return eachDocument(ctx, stored, func(r *jsonstream.Reader) (err error) {
			if i++; !wanted[i] {
				return r.Skip()
			}
			isText, err = writePredicate(r, out, inData[i])
			return err
		})
	})
	name := jsonEnding.ReplaceAllString(file.Name, "") + ".predicate.json"
	if predicate.MediaType = "application/json"; isText {
		name, predicate.MediaType = strings.TrimSuffix(name, ".json")+".txt", "text/plain"
	}
	predicate.Annotations = map[string]string{ocispec.AnnotationTitle: name}
	return files.File{Blob: predicate, Name: name}, err
}

func eachDocument(ctx context.Context, blob store.Blob, read func(*jsonstream.Reader) error) error {
	stored, err := blob.Open(ctx, 0, blob.Size)
	if err != nil {
		return err
	}
	content, _, err := compression.NewReader(stored)
	if err != nil {
		return err
	}
	defer content.Close()
	text, err := textfile.NewReader(content)
	if err != nil {
		return err
	}
	for r := jsonstream.NewReader(text); !r.AtEnd() && ctx.Err() == nil; {
		if !r.Starts('{') {
			return errors.New("it is not a JSON object")
		}
		if err := read(r); err != nil {
			return err
		}
	}
	return ctx.Err()
}

// chooseStatements says which documents of a file are wanted. In JSON Lines, a kind such as sbom picks among them.
func (p *puller) chooseStatements(ctx context.Context, statements []statement.Statement, subject digest.Digest) (wanted []bool, _ error) {
	isChosen := func(s statement.Statement) bool {
		return slices.ContainsFunc(kind.OfPredicates("", []string{s.PredicateType}), func(name string) bool { return slices.Contains(p.opts.Selector.Types, name) })
	}
	narrows := slices.ContainsFunc(statements, isChosen)
	count := 0
	for _, s := range statements {
		isWanted := s.IsStatement && (!narrows || isChosen(s))
		if isWanted && subject != "" && !s.Names(subject) {
			return nil, fault.Check.Errorf("the statement does not name %s as its subject, so it may be about something else", subject)
		}
		if wanted = append(wanted, isWanted); isWanted {
			count++
		}
	}
	if count > 1 {
		notice.Warnf(ctx, "the file has %d statements, so their predicates are written one after another; jq -s reads them as a list", count)
	}
	if subject == "" {
		notice.Infof(ctx, "the statement is attached to nothing, so its subject is not checked")
	}
	return wanted, nil
}

// isCosignData reads a predicate, and reports whether it is the {"Data", "Timestamp"} that cosign puts around a file of no stated type.
func isCosignData(r *jsonstream.Reader) (bool, error) {
	var hasData, hasTimestamp, hasOther bool
	err := r.Object(func(name string) error {
		switch name {
		case "Data":
			hasData = true
		case "Timestamp":
			hasTimestamp = true
		default:
			hasOther = true
		}
		return r.Skip()
	})
	return hasData && hasTimestamp && !hasOther, err
}

// writePredicate ends JSON with a new line. A predicate that is one string, as cosign makes of tag-value, is written as that text.
func writePredicate(r *jsonstream.Reader, out io.Writer, isInData bool) (isText bool, err error) {
	ending := "{}\n" // a statement may leave out an empty predicate, or make it null
	write := func(r *jsonstream.Reader) error {
		if r.Starts('n') {
			return r.Skip()
		}
		if !r.Starts('"') {
			ending = "\n"
			return r.Copy(out, r.Skip)
		}
		ending = ""
		return r.Text(func(text io.Reader) error {
			in := bufio.NewReader(text)
			first, _ := in.Peek(1) // nothing, for an empty text
			isText = string(first) != "{"
			_, err := io.Copy(out, in)
			return err
		})
	}
	_, err = statement.Open(r, statement.Visitor{Predicate: func(r *jsonstream.Reader) error {
		if !isInData {
			return write(r)
		}
		return r.Object(func(name string) error {
			if name == "Data" {
				return write(r)
			}
			return r.Skip()
		})
	}})
	if err == nil {
		_, err = io.WriteString(out, ending)
	}
	return isText, err
}
