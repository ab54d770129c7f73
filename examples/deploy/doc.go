// Package deploy holds the files that put a cluster into production: a
// Dockerfile, a kustomization, alert rules and a dashboard. It has no code but
// the tests that check them. docs/guide/production.md says how to use them.
package deploy
