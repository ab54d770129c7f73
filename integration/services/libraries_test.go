package services_test

import (
	"context"
	"errors"
	"testing"

	"github.com/jmoiron/sqlx"
	gormmysql "gorm.io/driver/mysql"
	gormpostgres "gorm.io/driver/postgres"
	"gorm.io/gorm"
	"gorm.io/gorm/clause"
	"gorm.io/gorm/logger"

	"github.com/nbac/nbac/internal/testkit/fleet"
	"github.com/nbac/nbac/internal/testkit/sqltest"
)

func TestMain(m *testing.M) { fleet.Main(m) }

type item struct {
	ID string
	N  int
}

func openGORM(c *fleet.Case, r *fleet.Replica, cfg gorm.Config) *gorm.DB {
	dialect := gormmysql.New(gormmysql.Config{Conn: r.SQL})
	if c.Kind == sqltest.Postgres {
		dialect = gormpostgres.New(gormpostgres.Config{Conn: r.SQL})
	}
	cfg.Logger, cfg.TranslateError = logger.Discard, true
	db, err := gorm.Open(dialect, &cfg)
	c.Must(err)
	return db.Table(c.Table).Session(&gorm.Session{})
}

var errChangeOfMind = errors.New("a change of mind")

// bothWays calls a handler at each replica in turn, first in a transaction that
// aborts and then in one that commits.
func bothWays(c *fleet.Case, first, second func(context.Context, *fleet.Replica) error, want string) {
	route := c.Do(c.Stock, func(ctx context.Context, r *fleet.Replica, arg string) error {
		if arg == "first" {
			return first(ctx, r)
		}
		return second(ctx, r)
	})
	calls := func(ctx context.Context) error {
		return errors.Join(route.Call(ctx, "first"), route.Call(ctx, "second"))
	}
	sqltest.ExpectError(c, c.Run(func(ctx context.Context) error { c.Must(calls(ctx)); return errChangeOfMind }), "change of mind")
	c.Holds(c.Stock, "")
	c.Committed(c.Run(calls), 1, "order", want)
}

func useGORM(cfg gorm.Config) func(*fleet.Case) {
	return func(c *fleet.Case) {
		dbs := make(map[*fleet.Replica]*gorm.DB)
		for _, r := range c.Stock.Replicas {
			dbs[r] = openGORM(c, r, cfg)
		}
		bothWays(c, func(ctx context.Context, r *fleet.Replica) error {
			db := dbs[r].WithContext(ctx)
			return errors.Join(db.Create(&item{ID: "a"}).Error, db.CreateInBatches([]item{{ID: "b"}, {ID: "c"}, {ID: "d"}}, 2).Error)
		}, func(ctx context.Context, r *fleet.Replica) error {
			db := dbs[r].WithContext(ctx)
			var a item
			if err := db.Clauses(clause.Locking{Strength: "UPDATE"}).First(&a, "id = ?", "a").Error; err != nil {
				return err
			}
			a.N = 7
			return errors.Join(db.Save(&a).Error, db.Delete(&item{ID: "b"}).Error, db.Transaction(func(tx *gorm.DB) error {
				inner := tx.Transaction(func(tx *gorm.DB) error { return errors.Join(tx.Create(&item{ID: "undone"}).Error, tx.Create(&a).Error) })
				if !errors.Is(inner, gorm.ErrDuplicatedKey) {
					c.Errorf("the inner transaction gave %v", inner)
				}
				return tx.Create(&item{ID: "e"}).Error
			}))
		}, "a=7 c d e")
	}
}

func TestLibraries(t *testing.T) {
	fleet.Cases{
		"GORM":                          useGORM(gorm.Config{}),
		"GORM with prepared statements": useGORM(gorm.Config{PrepareStmt: true}),
		"GORM goes on after a write that its savepoint undid": func(c *fleet.Case) {
			db := openGORM(c, c.Origin, gorm.Config{})
			c.Committed(c.Run(func(ctx context.Context) error {
				if err := db.WithContext(ctx).Create(&item{ID: "order"}).Error; !errors.Is(err, gorm.ErrDuplicatedKey) {
					c.Errorf("got %v", err)
				}
				return db.WithContext(ctx).Create(&item{ID: "other"}).Error
			}), 1, "order other", "")
		},
		"GORM migrates outside": func(c *fleet.Case) {
			db := openGORM(c, c.Origin, gorm.Config{}).Table(c.Table + "_more")
			c.Must(errors.Join(db.AutoMigrate(&item{}), db.AutoMigrate(&item{}), db.Create(&item{ID: "a"}).Error))
			if n := sqltest.Int(c, c.Orders.DB.DB, c.SQL("SELECT count(*) FROM items_more")); n != 1 {
				c.Errorf("there are %d rows", n)
			}
		},
		"sqlx": func(c *fleet.Case) {
			open := func(r *fleet.Replica) *sqlx.DB {
				if c.Kind == sqltest.Postgres {
					return sqlx.NewDb(r.SQL, "pgx")
				}
				return sqlx.NewDb(r.SQL, "mysql")
			}
			bothWays(c, func(ctx context.Context, r *fleet.Replica) error {
				_, err := open(r).NamedExecContext(ctx, c.SQL("INSERT INTO items (id, n) VALUES (:id, :n)"), []item{{"a", 1}, {"b", 2}})
				return err
			}, func(ctx context.Context, r *fleet.Replica) error {
				var all []item
				var b item
				db := open(r)
				err := errors.Join(db.SelectContext(ctx, &all, c.SQL("SELECT * FROM items")), db.GetContext(ctx, &b, c.SQL("SELECT * FROM items WHERE id = ?"), "b"))
				tx := db.MustBeginTx(ctx, nil)
				tx.MustExec(c.SQL("INSERT INTO items VALUES ('c', ?)"), len(all)+b.N)
				return errors.Join(err, tx.Commit())
			}, "a=1 b=2 c=4")
		},
	}.Each(t, fleet.Options{})
}
