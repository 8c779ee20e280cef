package parallel

import (
	"context"
	"sync"

	"golang.org/x/sync/errgroup"
)

// Job is work that may add more.
type Job func(context.Context) error

// Crawl runs the jobs that start adds, and those that they add in turn, each as
// soon as a worker is free. It stops at the first error.
func Crawl(ctx context.Context, start func(add func(Job))) error {
	group, ctx := errgroup.WithContext(ctx)
	var mu sync.Mutex
	var queue []Job
	running := 0
	next := func() (job Job) {
		mu.Lock()
		defer mu.Unlock()
		if len(queue) == 0 {
			running--
			return nil
		}
		job, queue = queue[0], queue[1:]
		return job
	}
	work := func() error {
		for job := next(); job != nil; job = next() {
			if err := ctx.Err(); err != nil {
				return err
			}
			if err := job(ctx); err != nil {
				return err
			}
		}
		return nil
	}
	start(func(job Job) {
		mu.Lock()
		defer mu.Unlock()
		queue = append(queue, job)
		if running < workers {
			running++
			group.Go(work)
		}
	})
	return group.Wait()
}

// All runs the jobs at once and stops at the first error.
func All(ctx context.Context, jobs ...Job) error {
	return Each(ctx, jobs, func(ctx context.Context, job Job) error { return job(ctx) })
}
