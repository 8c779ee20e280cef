// Package attach is the attach command.
package attach

import (
	"context"
	"slices"

	"github.com/opencontainers/go-digest"
	"github.com/spf13/cobra"

	"github.com/affix-oci/affix/internal/artifact"
	"github.com/affix-oci/affix/internal/display"
	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/internal/option"
	"github.com/affix-oci/affix/internal/reference"
	"github.com/affix-oci/affix/internal/store"
)

type options struct {
	target   option.Target
	packing  option.Packing
	platform option.Platform
	format   option.Format
	attach   artifact.AttachOptions
}

type result struct {
	display.Content
	Form     artifact.Form   `json:"form"`
	Subject  digest.Digest   `json:"subject"`
	Platform string          `json:"platform,omitempty"`
	Replaced []digest.Digest `json:"replaced,omitempty"`
	Children []result        `json:"children,omitempty"`
	// Others are the referrers after the first, where several bundles were attached.
	Others []result `json:"others,omitempty"`
}

// New returns the command.
func New(console *display.Console) *cobra.Command {
	var o options
	cmd := &cobra.Command{
		Use:   "attach NAME{:TAG|@DIGEST} [FILE[:TYPE]...]",
		Short: "Attach files to an artifact or image as a referrer",
		Long: `The image or artifact itself is not changed. A FILE of - reads standard input.
affix detects the type of SPDX, CycloneDX, Syft, SARIF, Trivy, OpenVEX, CSAF VEX,
in-toto, DSSE and Sigstore files. Other files need --artifact-type.
Each Sigstore bundle becomes a referrer of its own.
If several jobs attach at the same time, give them all --tag-referrers.`,
		Example: `  # Attach an SBOM, whose type is detected from its content
  affix attach localhost:5000/app:v1 sbom.json

  # Attach only annotations
  affix attach localhost:5000/app:v1 --artifact-type application/vnd.example.review -a approved=yes

  # Put a new SBOM in place of the old, on an index and each of its platforms
  affix attach localhost:5000/app:multi sbom.json --replace --children

  # Attach to an image that you cannot write to
  affix attach localhost:5000/app:v1 sbom.json --referrers-repo localhost:5000/attachments

  # Add no duplicate when a job is run again
  affix attach --oci-layout layout:v1 sbom.json --reproducible`,
		Args: option.Args(1, -1, "a reference and files"),
		RunE: func(cmd *cobra.Command, args []string) error {
			if len(args) == 1 && !cmd.Flags().Changed("annotation") && !cmd.Flags().Changed("annotation-file") {
				return fault.Usage.Errorf("there is nothing to attach; give a file or an --annotation")
			}
			return o.run(cmd.Context(), console, args[0], args[1:])
		},
	}
	o.target.Bind(cmd)
	o.target.BindReferrerWrites()
	o.target.BindReferrersRepo()
	o.target.BindUploads()
	o.packing.Recognises = true
	o.packing.Bind(cmd)
	o.platform.Bind(cmd)
	o.format.Bind(cmd)
	cmd.Flags().BoolVar(&o.attach.Replace, "replace", false, "then delete older referrers of the same artifact type and predicate type, and what is attached to them")
	cmd.Flags().BoolVar(&o.attach.Children, "children", false, "attach to each platform of an index as well")
	option.Exclusive(cmd, "children", "platform")
	return cmd
}

func (o *options) run(ctx context.Context, console *display.Console, name string, paths []string) error {
	ref, err := o.target.ParseImage(name)
	if err != nil {
		return err
	}
	o.attach.Platform = o.platform.One()
	var attached [][]artifact.Attached
	err = o.packing.Pack(ctx, console, &o.target.Remote, paths, o.format.IsData(), func(ctx context.Context, r artifact.Request) (*oci.Manifest, error) {
		requests, err := o.packing.Referrers(ctx, r)
		if err != nil {
			return nil, err
		}
		s, subject, err := o.target.Opener().OpenImage(ctx, ref, store.Write)
		if err != nil {
			return nil, err
		}
		defer s.Close()
		ref.FoundIn = subject.FoundIn
		if attached, err = artifact.Attach(ctx, s, subject.Name(), requests, o.attach); err != nil {
			return nil, err
		}
		return attached[0][0].Manifest, nil
	})
	if err != nil {
		return err
	}
	return o.show(console, ref, attached)
}

func (o *options) show(console *display.Console, ref reference.Reference, attached [][]artifact.Attached) error {
	if o.format.IsData() {
		var results []result
		for _, ofRequest := range attached {
			r := describe(ref, ofRequest[0])
			for _, child := range ofRequest[1:] {
				r.Children = append(r.Children, describe(ref, child))
			}
			results = append(results, r)
		}
		results[0].Others = results[1:]
		return option.Show(console, o.format, results[0])
	}
	for _, a := range slices.Concat(attached...) {
		console.Linef("Attached to %s", display.NamedAt(ref, a.To.Digest))
		for _, old := range a.Replaced {
			console.Linef("Replaced %s", old)
		}
		console.Linef("Digest: %s", a.Digest)
	}
	return nil
}

func describe(ref reference.Reference, a artifact.Attached) result {
	return result{
		Content: display.Describe(ref, a.Entry()), Form: a.Form,
		Subject: a.To.Digest, Platform: oci.FormatPlatform(a.To.Platform), Replaced: a.Replaced,
	}
}
