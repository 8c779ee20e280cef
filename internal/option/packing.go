package option

import (
	"cmp"
	"context"
	"maps"
	"os"
	"slices"
	"strconv"
	"time"

	"github.com/spf13/cobra"

	"github.com/affix-oci/affix/internal/artifact"
	"github.com/affix-oci/affix/internal/display"
	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/files"
	"github.com/affix-oci/affix/internal/kind"
	"github.com/affix-oci/affix/internal/notice"
	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/internal/progress"
	"github.com/affix-oci/affix/internal/safefile"
)

// Packing is the flags that say how files become an artifact.
type Packing struct {
	// Recognises makes the help say that the type is optional. Set it before Bind.
	Recognises bool

	cmd             *cobra.Command
	artifactType    string
	annotations     []string
	annotationFile  string
	fileAnnotations []string
	config          string
	platform        Platform
	imageSpec       string
	compatibility   artifact.Compatibility
	reproducible    bool
	exportPath      string
	loader          files.Loader
	files           []files.Argument
}

var compatibilities = []artifact.Compatibility{artifact.None, artifact.Min, artifact.Max}

// Bind adds the flags.
func (p *Packing) Bind(cmd *cobra.Command) {
	p.cmd = cmd
	flags := cmd.Flags()
	typeUsage := "media `type` that says what the artifact is"
	if p.Recognises {
		typeUsage += " (default: detected from the content)"
	}
	flags.StringVar(&p.artifactType, "artifact-type", "", typeUsage)
	flags.StringArrayVar(&p.fileAnnotations, "file-annotation", nil, "`file:key=value` annotation of one file")
	flags.StringArrayVarP(&p.annotations, "annotation", "a", nil, "`key=value` annotation of the manifest")
	flags.StringVar(&p.annotationFile, "annotation-file", "", "JSON `file` of annotations for $manifest, $config and each file")
	flags.StringVar(&p.config, "config", "", "`file[:type]` to use as the config; implies an image manifest")
	p.platform.bind(cmd, "artifact-platform", "platform of the artifact, which implies an image manifest")
	bindChoice(cmd, &p.imageSpec, "image-spec", "write exactly this version of image manifest", "v1.1", "v1.0")
	bindChoice(cmd, &p.compatibility, "compatibility", "manifest forms to try (none: artifact manifest; max: image manifests; min: both; default $AFFIX_COMPATIBILITY, or min)", compatibilities...)
	flags.BoolVar(&p.reproducible, "reproducible", false, "keep the clock and file times out of the digest (on if $SOURCE_DATE_EPOCH is set)")
	flags.StringVar(&p.exportPath, "export-manifest", "", "also write the manifest to this `file`")
	flags.BoolVar(&p.loader.AllowAbsolute, "disable-path-validation", false, "allow absolute paths as file names")
	flags.StringVar(&p.loader.StdinName, "stdin-name", "stdin", "file `name` for what is read from standard input, given as -")
	Exclusive(cmd, "annotation", "annotation-file")
	Exclusive(cmd, "config", "artifact-platform")
	SuggestTypes(cmd, "artifact-type")
}

// Pack makes an artifact of the files and calls store with it, showing progress unless quiet.
// store returns the manifest that it has stored.
func (p *Packing) Pack(ctx context.Context, console *display.Console, remote *Remote, paths []string, quiet bool,
	store func(context.Context, artifact.Request) (*oci.Manifest, error),
) error {
	if len(paths) == 0 && !quiet {
		console.Linef("Uploading empty artifact")
	}
	report, stop := console.Progress(display.Uploading, quiet)
	defer stop()
	defer p.loader.Close()
	request, err := p.request(ctx, remote, paths, report)
	if err != nil {
		return err
	}
	m, err := store(ctx, request)
	if err != nil || p.exportPath == "" {
		return err
	}
	stop()
	return safefile.Output(p.exportPath, m.Raw)
}

// Referrers returns what to attach for the request that Pack has made. Without
// --artifact-type, the type comes from the content, and each Sigstore bundle is a referrer.
func (p *Packing) Referrers(ctx context.Context, r artifact.Request) ([]artifact.Request, error) {
	// An empty type, as from an unset variable, does not ask for a guess.
	if p.cmd.Flags().Changed("artifact-type") {
		r.AdviseOnTypes(ctx, p.files)
		return []artifact.Request{r}, nil
	}
	requests, err := r.Recognise(ctx, &p.loader, p.files)
	if len(requests) > 1 && p.exportPath != "" {
		return nil, fault.Usage.Errorf("--export-manifest writes one manifest, but each of these %d bundles gets its own; attach them one by one", len(requests))
	}
	for i := range requests {
		// cosign reads bundles only from image manifests.
		if kind.IsBundle(requests[i].Type) && p.chosenCompatibility() == "" {
			requests[i].Compatibility = artifact.Max
		}
	}
	return requests, err
}

func (p *Packing) request(ctx context.Context, remote *Remote, paths []string, report progress.Func) (artifact.Request, error) {
	r := artifact.Request{Type: p.artifactType, Progress: report}
	p.loader.Stdin, p.loader.Progress = p.cmd.InOrStdin(), report
	args := make([]files.Argument, len(paths))
	for i, path := range paths {
		args[i] = files.ParseArgument(path)
	}
	config := files.ParseArgument(p.config)
	readsStdin := slices.ContainsFunc(args, func(arg files.Argument) bool { return arg.Path == files.Stdin })
	if readsStdin && config.Path == files.Stdin {
		return r, fault.Usage.Errorf("standard input can be read only once")
	}
	if !readsStdin && p.cmd.Flags().Changed("stdin-name") {
		notice.Warnf(p.cmd.Context(), "--stdin-name has no effect, as no file is given as -")
	}
	if readsStdin || config.Path == files.Stdin {
		if err := remote.LeaveStdin("a file"); err != nil {
			return r, err
		}
	}
	for _, fill := range []func(*artifact.Request) error{p.fillForm, p.fillTime, p.fillAnnotations} {
		if err := fill(&r); err != nil {
			return r, err
		}
	}
	err := p.annotateFiles(args)
	if err == nil {
		err = p.fillConfig(ctx, &r, config)
	}
	if err == nil {
		err = r.Validate()
	}
	if err == nil {
		r.Layers, err = p.loader.Layers(ctx, args)
	}
	p.files = args
	return r, err
}

func (p *Packing) chosenCompatibility() artifact.Compatibility {
	return cmp.Or(p.compatibility, artifact.Compatibility(os.Getenv("AFFIX_COMPATIBILITY")))
}

func (p *Packing) fillForm(r *artifact.Request) error {
	r.Compatibility = cmp.Or(p.chosenCompatibility(), artifact.Min)
	if !slices.Contains(compatibilities, r.Compatibility) {
		return fault.Usage.Errorf("AFFIX_COMPATIBILITY is %q, and must be none, min or max", r.Compatibility)
	}
	switch p.imageSpec {
	case "v1.1":
		r.Form = artifact.Image11
	case "v1.0":
		r.Form = artifact.Image10
	}
	return nil
}

// fillTime leaves a reproducible artifact undated unless a date is given, since
// retention would take one dated 1970 for old.
func (p *Packing) fillTime(r *artifact.Request) error {
	epoch := os.Getenv("SOURCE_DATE_EPOCH")
	r.Reproducible = p.reproducible || epoch != "" && !p.cmd.Flags().Changed("reproducible")
	if !r.Reproducible {
		r.Created = time.Now()
		return nil
	}
	p.loader.FixedTime = new(time.Unix(0, 0))
	if epoch == "" {
		return nil
	}
	seconds, err := strconv.ParseUint(epoch, 10, 37) // up to the year 6325
	if err != nil {
		return fault.Usage.Errorf("SOURCE_DATE_EPOCH is %q, and must be the seconds since 1970", epoch)
	}
	r.Created = time.Unix(int64(seconds), 0)
	p.loader.FixedTime = new(r.Created)
	return nil
}

func (p *Packing) fillAnnotations(r *artifact.Request) (err error) {
	if p.annotationFile == "" {
		r.Annotations, err = ParseAnnotations(p.annotations)
		return err
	}
	all, err := readAnnotationFile(p.annotationFile)
	r.Annotations, r.ConfigAnnotations = all[manifestKey], all[configKey]
	delete(all, manifestKey)
	delete(all, configKey)
	for _, path := range slices.Sorted(maps.Keys(all)) {
		p.loader.Annotate(path, all[path])
	}
	return err
}

func (p *Packing) fillConfig(ctx context.Context, r *artifact.Request, config files.Argument) error {
	if platform := p.platform.One(); platform != nil {
		return r.SetPlatform(*platform)
	}
	if p.config == "" {
		return nil
	}
	blob, err := p.loader.Content(ctx, config.Path)
	if err != nil {
		return err
	}
	blob.MediaType = cmp.Or(config.MediaType, artifact.UnknownConfigType)
	r.Config = &blob
	return files.Hash(ctx, r.Config)
}
