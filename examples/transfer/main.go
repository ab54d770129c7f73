// Transfer moves money between an account in PostgreSQL and one in MariaDB or
// MySQL, atomically.
//
//	transfer --postgres postgres://user:password@host/bank --mysql mysql://user:password@host/bank --amount 30
//
// On its first run it makes a table transfer_accounts in each database, with
// one account of 100.
package main

import (
	"cmp"
	"context"
	"database/sql"
	"errors"
	"flag"
	"fmt"
	"os"
	"os/signal"
	"strings"
	"time"

	"github.com/nbac/nbac/commit"
	"github.com/nbac/nbac/commit/mysql"
	"github.com/nbac/nbac/commit/postgres"
)

func main() {
	pgDSN := flag.String("postgres", "", "the `DSN` of the PostgreSQL database (or NBAC_POSTGRES)")
	myDSN := flag.String("mysql", "", "the `DSN` of the MariaDB or MySQL database (or NBAC_MYSQL)")
	amount := flag.Int64("amount", 10, "how much to move from PostgreSQL; a negative amount moves it back, and 0 shows the balances")
	dir := flag.String("dir", "transfer-data", "the `directory` of the node's log, which must be the same in every run")
	listen := flag.String("listen", "127.0.0.1:0", "the node's `address`")
	peers := flag.String("peers", "", "the `addresses` of two witnesses, between commas, with their secret in NBAC_SECRET")
	flag.Parse()
	*pgDSN = cmp.Or(*pgDSN, os.Getenv("NBAC_POSTGRES"))
	*myDSN = cmp.Or(*myDSN, os.Getenv("NBAC_MYSQL"))
	if *pgDSN == "" || *myDSN == "" || flag.NArg() > 0 {
		fmt.Fprintln(os.Stderr, "transfer: give both --postgres and --mysql, and only flags")
		flag.Usage()
		os.Exit(2)
	}

	// With no witnesses, a crash leaves rows locked until the next run.
	cfg := commit.Config{Name: "transfer", Dir: *dir, Listen: *listen, AllowBlocking: *peers == ""}
	var err error
	if *peers != "" {
		cfg.Peers = strings.Split(*peers, ",")
	}
	secret := os.Getenv("NBAC_SECRET")
	if secret != "" {
		cfg.Secret, cfg.AcceptSecrets, err = commit.ParseSecrets([]byte(secret))
	}
	if err == nil {
		err = run(cfg, *pgDSN, *myDSN, *amount)
	}
	if err != nil {
		fmt.Fprintln(os.Stderr, "transfer:", err)
		os.Exit(1)
	}
}

type bank struct {
	node *commit.Node
	pg   *postgres.Resource
	my   *mysql.Resource
}

func run(cfg commit.Config, pgDSN, myDSN string, amount int64) (err error) {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt)
	defer stop()
	ctx, cancel := context.WithTimeout(ctx, 30*time.Second)
	defer cancel()

	var b bank
	b.pg, err = postgres.Open(ctx, pgDSN, postgres.Options{Strict: true})
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, b.pg.Close()) }()
	b.my, err = mysql.Open(ctx, myDSN, mysql.Options{Strict: true})
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, b.my.Close()) }()

	// The node comes before any SQL: it releases what a crashed run left locked.
	cfg.Resources = map[string]commit.Resource{"postgres": b.pg, "mysql": b.my}
	b.node, err = commit.Open(cfg)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, b.node.Close()) }()

	if err := b.openAccounts(ctx); err != nil {
		return err
	}
	if amount != 0 {
		if err := transfer(ctx, b.node, b.pg.SQL(), b.my.SQL(), amount); err != nil {
			return err
		}
	}
	if err := b.show(ctx); err != nil {
		return err
	}
	return b.node.Drain(ctx)
}

const createTable = `CREATE TABLE IF NOT EXISTS transfer_accounts (
	id int PRIMARY KEY,
	balance bigint NOT NULL,
	CONSTRAINT no_overdraft CHECK (balance >= 0))`

// openAccounts writes to each account, and so waits for any lock on it.
func (b bank) openAccounts(ctx context.Context) error {
	ctx = commit.Detach(ctx) // Strict refuses a write that is in no transaction, unless that is meant.
	const insert = "INSERT INTO transfer_accounts VALUES (1, 100) "
	for _, statement := range []string{createTable, insert + "ON CONFLICT (id) DO UPDATE SET id = 1"} {
		if _, err := b.pg.SQL().ExecContext(ctx, statement); err != nil {
			return fmt.Errorf("opening the account in PostgreSQL: %w", err)
		}
	}
	for _, statement := range []string{createTable, insert + "ON DUPLICATE KEY UPDATE id = 1"} {
		if _, err := b.my.SQL().ExecContext(ctx, statement); err != nil {
			return fmt.Errorf("opening the account in MariaDB or MySQL: %w", err)
		}
	}
	return nil
}

func transfer(ctx context.Context, node *commit.Node, pg, my *sql.DB, amount int64) error {
	var id commit.ID
	err := node.Run(ctx, func(ctx context.Context, tx *commit.Tx) error {
		id = tx.ID()
		_, err := pg.ExecContext(ctx, "UPDATE transfer_accounts SET balance = balance - $1 WHERE id = 1", amount)
		if err != nil {
			return err
		}
		_, err = my.ExecContext(ctx, "UPDATE transfer_accounts SET balance = balance + ? WHERE id = 1", amount)
		return err
	})
	switch {
	case err == nil:
		fmt.Printf("committed %v\n", id)
	case !errors.Is(err, commit.ErrInDoubt):
		err = fmt.Errorf("nothing was moved: %w", err)
	}
	return err
}

// show makes two reads, which are no snapshot: a transfer could fall between them.
func (b bank) show(ctx context.Context) error {
	const query = "SELECT balance FROM transfer_accounts WHERE id = 1"
	var inPG, inMy int64
	if err := errors.Join(b.pg.SQL().QueryRowContext(ctx, query).Scan(&inPG), b.my.SQL().QueryRowContext(ctx, query).Scan(&inMy)); err != nil {
		return err
	}
	fmt.Printf("postgres %d, mysql %d\n", inPG, inMy)
	return nil
}
