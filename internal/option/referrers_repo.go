package option

// BindReferrersRepo adds the flag that keeps attachments in another repository. Open then joins the two.
func (t *Target) BindReferrersRepo() {
	defer Connecting.Collect(t.cmd)()
	t.cmd.Flags().StringVar(&t.referrersRepo, t.prefix+"referrers-repo", "", "`repository` that keeps the attachments, in any registry")
}

// HasReferrersRepo reports whether that flag was given.
func (t *Target) HasReferrersRepo() bool { return t.referrersRepo != "" }
