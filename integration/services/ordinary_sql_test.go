package services_test

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"errors"
	"fmt"
	"strings"

	"github.com/jackc/pgx/v5"
	"github.com/jmoiron/sqlx"
	gormmysql "gorm.io/driver/mysql"
	gormpostgres "gorm.io/driver/postgres"
	"gorm.io/gorm"
	"gorm.io/gorm/clause"
	"gorm.io/gorm/logger"
)

const insertItem = "INSERT INTO items (id) VALUES (?)"

// seeRows sees all that rows have, and closes them.
func (u *user) seeRows(rows *sql.Rows, err error) {
	u.must(err)
	defer rows.Close() //nolint:errcheck // Err reports it.
	for more := true; more; more = rows.NextResultSet() {
		types, err := rows.ColumnTypes()
		u.must(err)
		values := make([]any, len(types))
		into := make([]any, len(types))
		for i, column := range types {
			u.see(*column)
			into[i] = &values[i]
		}
		for rows.Next() {
			u.must(rows.Scan(into...))
			u.see(fmt.Sprintf("%#v", values))
		}
	}
	u.must(rows.Err())
}

type shouted string

func (s shouted) Value() (driver.Value, error) { return strings.ToUpper(string(s)), nil }

var withDatabaseSQL = []ordinary{
	{name: "results, rows and types", body: func(u *user) {
		result, err := u.db.ExecContext(u.ctx, u.bind("INSERT INTO items VALUES (?, ?), ('b', 2)"), shouted("a"), uint8(1))
		u.must(err)
		u.see(result.RowsAffected())
		u.seeRows(u.db.QueryContext(u.ctx, u.bind("SELECT id, n, NULL, 1.50, DATE '2020-01-02' FROM items WHERE n > ? ORDER BY n"), 0))
		u.see(u.db.QueryRowContext(u.ctx, "SELECT id FROM items WHERE n < 0").Scan(new(string)))
	}},
	{name: "an array, and a value that does not fit", only: onPostgres, body: func(u *user) {
		var numbers []int32
		u.see(u.db.QueryRowContext(u.ctx, "SELECT ARRAY[1, 2]").Scan(&numbers), numbers)
		u.see(u.db.QueryRowContext(u.ctx, "SELECT 'text'").Scan(new(int)))
		u.exec(u.db, insertItem, "a")
	}},
	{name: "a read with long words", body: func(u *user) {
		long := strings.Repeat("ab", 32)
		u.ask(u.db, "SELECT count(*) AS "+long+" FROM items WHERE id = '"+long+"'")
	}},
	{name: "stored functions", body: func(u *user) {
		u.ask(u.db, "SELECT twice(?)", 2)
		u.ask(u.db, "SELECT put('a')")
	}},
	{name: "several result sets", only: onMySQL, body: func(u *user) { u.seeRows(u.db.QueryContext(u.ctx, "CALL two_results()")) }},
	{name: "a prepared statement", body: func(u *user) {
		insert, err := u.db.PrepareContext(u.ctx, u.bind(insertItem))
		u.must(err)
		defer insert.Close() //nolint:errcheck // Ordinary code does not look.
		_, err = insert.ExecContext(u.ctx, "a")
		u.must(err)
		u.inTx(nil, func(tx *sql.Tx) {
			_, err = tx.Stmt(insert).Exec("b")
			u.must(err)
		})
	}},
	{name: "a failure that a rollback undoes", body: func(u *user) {
		u.exec(u.db, insertItem, "a")
		u.see(u.run(func(u *user) {
			u.inTx(nil, func(tx *sql.Tx) {
				u.exec(tx, insertItem, "undone")
				u.exec(tx, insertItem, "a")
			})
		}))
		u.exec(u.db, insertItem, "b")
	}},
	{name: "a read-only sql.Tx refuses a write", body: func(u *user) {
		err := u.run(func(u *user) {
			u.inTx(&sql.TxOptions{ReadOnly: true}, func(tx *sql.Tx) { u.exec(tx, insertItem, "refused") })
		})
		u.see(strings.TrimSuffix(fmt.Sprint(err), ".")) // MySQL and MariaDB differ in the full stop.
		u.inTx(&sql.TxOptions{ReadOnly: true}, func(tx *sql.Tx) { u.ask(tx, "SELECT count(*) FROM items") })
		u.exec(u.db, insertItem, "a")
	}},
	{name: "the server's own level", body: func(u *user) {
		level := map[dialect]sql.IsolationLevel{onPostgres: sql.LevelReadCommitted, onMySQL: sql.LevelRepeatableRead}[u.dialect]
		u.inTx(&sql.TxOptions{Isolation: level}, func(tx *sql.Tx) { u.exec(tx, insertItem, "a") })
	}},
	{name: "a weaker level", only: onMySQL, refused: "WithIsolation", body: func(u *user) {
		u.inTx(&sql.TxOptions{Isolation: sql.LevelReadCommitted}, func(tx *sql.Tx) { u.exec(tx, insertItem, "a") })
	}},
	{name: "a stricter level", refused: "WithIsolation", body: func(u *user) {
		u.inTx(&sql.TxOptions{Isolation: sql.LevelSerializable}, func(tx *sql.Tx) { u.exec(tx, insertItem, "a") })
	}},
	{name: "a routine with a body of its own", only: onPostgres, body: func(u *user) {
		u.exec(u.db, "CREATE FUNCTION one() RETURNS int BEGIN ATOMIC SELECT 0; SELECT CASE WHEN true THEN 1 END; END")
		u.ask(u.db, "SELECT one()")
		u.exec(u.db, "DROP FUNCTION one")
	}},
	{name: "a transaction by statements", only: onPostgres, refused: "must not end it", body: byStatements},
	{name: "a transaction by statements", only: onMySQL, refused: "XAER_RMFAIL", body: byStatements},
	{name: "the driver's own methods", body: func(u *user) {
		u.conn(u.ctx, func(conn *sql.Conn) {
			u.must(conn.Raw(func(raw any) error {
				_, err := raw.(driver.ExecerContext).ExecContext(u.ctx, "INSERT INTO items (id) VALUES ('a')", nil)
				return errors.Join(err, raw.(driver.Pinger).Ping(u.ctx))
			}))
		})
	}},
	{name: "a copy on pgx's connection", only: onPostgres, body: func(u *user) {
		u.conn(u.ctx, func(conn *sql.Conn) {
			u.must(conn.Raw(func(raw any) error {
				_, err := pgxOf(raw).CopyFrom(u.ctx, pgx.Identifier{"items"}, []string{"id"}, pgx.CopyFromRows([][]any{{"a"}, {"b"}}))
				return err
			}))
			u.ask(conn, "SELECT count(*) FROM items")
		})
		u.exec(u.db, insertItem, "c")
	}},
	{name: "a transaction on pgx's connection", only: onPostgres, refused: "ended the database's own transaction", body: func(u *user) {
		u.exec(u.db, insertItem, "a")
		u.conn(u.ctx, func(conn *sql.Conn) {
			u.must(conn.Raw(func(raw any) error {
				return pgx.BeginFunc(u.ctx, pgxOf(raw), func(tx pgx.Tx) error {
					_, err := tx.Exec(u.ctx, u.bind(insertItem), "b")
					return err
				})
			}))
		})
	}},
}

func byStatements(u *user) {
	u.conn(u.ctx, func(conn *sql.Conn) {
		u.exec(conn, "BEGIN")
		u.exec(conn, insertItem, "a")
		u.exec(conn, "COMMIT")
	})
}

func pgxOf(raw any) *pgx.Conn { return raw.(interface{ Conn() *pgx.Conn }).Conn() }

// withSetting inserts a row under a setting, and undoes that as a careful user does.
func (u *user) withSetting(setUp, cleanUp context.Context, conn *sql.Conn) {
	_, err := conn.ExecContext(setUp, u.pick("SET search_path = tenant", "SET foreign_key_checks = 0"))
	defer conn.ExecContext(cleanUp, u.pick("RESET search_path", "SET foreign_key_checks = 1")) //nolint:errcheck // Ordinary code does not look.
	u.must(err)
	u.exec(conn, insertItem, "a")
	u.ask(conn, u.pick("SHOW search_path", "SELECT @@foreign_key_checks"))
}

func (u *user) withLock(lockCtx context.Context, conn *sql.Conn) {
	_, err := conn.ExecContext(lockCtx, u.pick("SELECT pg_advisory_lock(-7)", "SELECT GET_LOCK(DATABASE(), 20)"))
	defer func() {
		var released bool
		err := conn.QueryRowContext(u.ctx, u.pick("SELECT pg_advisory_unlock(-7)", "SELECT RELEASE_LOCK(DATABASE())")).Scan(&released)
		u.see(released, err)
	}()
	u.must(err)
	u.exec(conn, insertItem, "a")
}

var withSessions = []ordinary{
	{name: "a setting on a sql.Conn", body: func(u *user) {
		u.conn(u.ctx, func(conn *sql.Conn) { u.withSetting(u.ctx, u.ctx, conn) })
		u.exec(u.db, insertItem, "b")
	}},
	{name: "a setting that is reset with no context", body: func(u *user) {
		u.conn(u.ctx, func(conn *sql.Conn) { u.withSetting(u.ctx, context.Background(), conn) })
		u.exec(u.db, insertItem, "b")
	}},
	{name: "a setting from before the transaction", refused: "not one session", body: func(u *user) {
		u.conn(context.Background(), func(conn *sql.Conn) { u.withSetting(context.Background(), context.Background(), conn) })
	}},
	{name: "a statement with no context that needs a setting", refused: "not one session", body: func(u *user) {
		u.conn(u.ctx, func(conn *sql.Conn) {
			u.exec(conn, u.pick("SET search_path = tenant", "SET @mine = 1"))
			defer conn.ExecContext(u.ctx, u.pick("RESET search_path", "SET @mine = NULL")) //nolint:errcheck // Ordinary code does not look.
			_, err := conn.ExecContext(context.Background(), u.bind(insertItem), "a")
			u.must(err)
		})
	}},
	{name: "a setting that a procedure makes", only: onPostgres, body: func(u *user) {
		u.conn(u.ctx, func(conn *sql.Conn) {
			defer conn.ExecContext(u.ctx, "RESET search_path") //nolint:errcheck // Ordinary code does not look.
			u.exec(conn, "CALL enter_tenant()")
			u.exec(conn, insertItem, "a")
		})
	}},
	{name: "a procedure's setting from before the transaction", only: onPostgres, refused: "not one session", body: func(u *user) {
		u.conn(context.Background(), func(conn *sql.Conn) {
			defer conn.ExecContext(context.Background(), "RESET search_path") //nolint:errcheck // Ordinary code does not look.
			_, err := conn.ExecContext(context.Background(), "CALL enter_tenant()")
			u.must(err)
			u.exec(conn, insertItem, "a")
		})
	}},
	{name: "a setting beside another client", refused: "use only that sql.Conn", body: func(u *user) {
		u.conn(u.ctx, func(conn *sql.Conn) {
			defer conn.ExecContext(u.ctx, u.pick("RESET search_path", "SET time_zone = DEFAULT")) //nolint:errcheck // Ordinary code does not look.
			u.exec(conn, u.pick("SET search_path = tenant", "SET time_zone = '+03:00'"))
			u.exec(u.db, insertItem, "a")
		})
	}},
	{name: "a level for the session", refused: "WithIsolation", body: func(u *user) {
		u.conn(u.ctx, func(conn *sql.Conn) {
			set := u.pick("SET SESSION CHARACTERISTICS AS TRANSACTION ISOLATION LEVEL ", "SET SESSION TRANSACTION ISOLATION LEVEL ")
			u.exec(conn, set+"SERIALIZABLE")
			u.exec(conn, insertItem, "a")
			u.exec(conn, set+u.pick("READ COMMITTED", "REPEATABLE READ"))
		})
	}},
	{name: "a lock of the session", body: func(u *user) {
		u.conn(u.ctx, func(conn *sql.Conn) { u.withLock(u.ctx, conn) })
	}},
	{name: "a lock from before the transaction", body: func(u *user) {
		u.conn(context.Background(), func(conn *sql.Conn) { u.withLock(context.Background(), conn) })
	}},
	{name: "the last ID", body: func(u *user) {
		u.conn(u.ctx, func(conn *sql.Conn) {
			u.exec(conn, "INSERT INTO serials (n) VALUES (7)")
			u.ask(conn, "SELECT n FROM serials WHERE id = "+u.pick("lastval()", "LAST_INSERT_ID()"))
		})
	}},
	{name: "a variable", only: onMySQL, body: func(u *user) {
		u.conn(u.ctx, func(conn *sql.Conn) {
			defer conn.ExecContext(u.ctx, "SET @mine = NULL") //nolint:errcheck // Ordinary code does not look.
			u.exec(conn, "SET @mine = 3")
			u.exec(conn, "INSERT INTO items VALUES ('a', @mine)")
		})
	}},
	{name: "SET LOCAL ends with its sql.Tx", only: onPostgres, body: func(u *user) {
		const settings = "SELECT concat(current_setting('app.bypass', true), current_setting('timezone'), current_setting('application_name'))"
		const own = "SELECT concat(current_setting('app.bypass', true), current_setting('timezone'))"
		u.inTx(nil, func(tx *sql.Tx) {
			u.exec(tx, "SET LOCAL search_path = tenant; SET LOCAL TIME ZONE 'Asia/Tokyo'; SET LOCAL application_name = ''")
			u.exec(tx, "SELECT set_config(?, 'on', true)", "app.bypass")
			u.exec(tx, insertItem, "a")
			u.ask(tx, settings)
		})
		u.exec(u.db, insertItem, "b")
		u.ask(u.db, own)
	}},
	{name: "a local setting whose name is hidden", only: onPostgres, refused: "could not be ended", body: func(u *user) {
		u.inTx(nil, func(tx *sql.Tx) {
			u.exec(tx, `SELECT set_config(key, value, true) FROM json_each_text('{"search_path": "tenant"}')`)
			u.exec(tx, insertItem, "a")
		})
		u.exec(u.db, insertItem, "b")
	}},
}

func (u *user) gorm(cfg gorm.Config) *gorm.DB {
	dialector := gormmysql.New(gormmysql.Config{Conn: u.db, SkipInitializeWithVersion: true})
	if u.dialect == onPostgres {
		dialector = gormpostgres.New(gormpostgres.Config{Conn: u.db})
	}
	cfg.Logger = logger.Discard
	db, err := gorm.Open(dialector, &cfg)
	u.must(err)
	return db.WithContext(u.ctx)
}

func gormWith(cfg gorm.Config) func(*user) {
	return func(u *user) {
		db := u.gorm(cfg)
		u.must(db.CreateInBatches([]item{{ID: "a"}, {ID: "b"}, {ID: "c"}}, 2).Error)
		u.see(db.Create(&item{ID: "a"}).Error)
		u.must(db.Clauses(clause.OnConflict{UpdateAll: true}).Create(&item{ID: "b", N: 2}).Error)
		u.must(db.Transaction(func(tx *gorm.DB) error {
			u.see(tx.Transaction(func(tx *gorm.DB) error {
				return errors.Join(tx.Create(&item{ID: "undone"}).Error, tx.Create(&item{ID: "a"}).Error)
			}))
			return tx.Delete(&item{ID: "c"}).Error
		}))
		var all []item
		u.must(db.Clauses(clause.Locking{Strength: "UPDATE"}).Order("id").Find(&all).Error)
		u.see(all, db.First(new(item), "id = ?", "none").Error)
	}
}

var withLibraries = []ordinary{
	{name: "GORM", body: gormWith(gorm.Config{})},
	{name: "GORM with prepared statements", body: gormWith(gorm.Config{PrepareStmt: true})},
	{name: "GORM on one connection", body: func(u *user) {
		u.must(u.gorm(gorm.Config{}).Connection(func(db *gorm.DB) error {
			db = db.Session(&gorm.Session{})
			defer db.Exec(u.pick("RESET search_path", "SET foreign_key_checks = 1"))
			u.must(db.Exec(u.pick("SET search_path = tenant", "SET foreign_key_checks = 0")).Error)
			return db.Create(&item{ID: "a"}).Error
		}))
		u.exec(u.db, insertItem, "b")
	}},
	{name: "sqlx", body: func(u *user) {
		db := sqlx.NewDb(u.db, u.pick("pgx", "mysql"))
		_, err := db.NamedExecContext(u.ctx, "INSERT INTO items (id, n) VALUES (:id, :n)", []item{{"a", 1}, {"b", 2}})
		u.must(err)
		query, args, err := sqlx.In("SELECT * FROM items WHERE id IN (?) ORDER BY id", []string{"a", "b"})
		u.must(err)
		var all []item
		u.must(db.SelectContext(u.ctx, &all, db.Rebind(query), args...))
		u.see(all)
		tx, err := db.BeginTxx(u.ctx, nil)
		u.must(err)
		_, err = tx.NamedExec("UPDATE items SET n = :n WHERE id = :id", item{"a", 5})
		u.must(errors.Join(err, tx.Commit()))
	}},
}
