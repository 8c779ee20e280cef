package client

import "oras.land/oras-go/v2/registry/remote/auth"

// Repository makes the requests of one repository.
type Repository struct {
	*Client
	Name  string
	scope string
}

// Repository returns the named repository. With write, one token serves the whole command.
func (c *Client) Repository(name string, write bool) *Repository {
	r := &Repository{Client: c, Name: name, scope: auth.ScopeRepository(name, auth.ActionPull)}
	if write {
		r.scope = auth.ScopeRepository(name, auth.ActionPull, auth.ActionPush)
	}
	return r
}

// Request is a request for a path below the repository.
func (r *Repository) Request(method, path string) Request {
	return r.RequestURL(method, "/v2/"+r.Name+"/"+path)
}

// RequestURL is a request for a location that the registry has named.
func (r *Repository) RequestURL(method, url string) Request {
	return Request{Method: method, URL: url, Scopes: []string{r.scope}}
}
