// Package services holds the tests that need GORM, sqlx or gRPC. It is a module
// of its own, so that none of them is asked of the library's users.
package services
