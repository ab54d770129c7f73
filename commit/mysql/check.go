package mysql

import (
	"context"
	"fmt"
	"strings"
)

// Check leaves the version to the connector.
func (db *database) Check(ctx context.Context) error {
	c, err := take(ctx, db.finishing)
	if err != nil {
		return err
	}
	defer c.release()
	if _, err := c.recover(ctx); err != nil {
		return err
	}
	settings, err := c.settings(ctx, "innodb_flush_log_at_trx_commit", "innodb_doublewrite", "log_bin", "sync_binlog")
	if err != nil {
		return err
	}
	tables, err := c.column(ctx, `SELECT t.table_name FROM information_schema.tables t JOIN information_schema.engines e ON e.engine = t.engine
		WHERE t.table_schema = DATABASE() AND t.table_type = 'BASE TABLE' AND e.xa <> 'YES' ORDER BY 1 LIMIT 10`)
	if err != nil {
		return err
	}

	// MariaDB's 3 syncs more often than 1.
	flush := settings["innodb_flush_log_at_trx_commit"]
	if flush == "0" || flush == "2" {
		db.log.Unsafe("innodb_flush_log_at_trx_commit", flush, "1")
	}
	if settings["innodb_doublewrite"] == "OFF" {
		db.log.Unsafe("innodb_doublewrite", "OFF", "ON")
	}
	if settings["log_bin"] == "ON" && settings["sync_binlog"] != "1" {
		db.log.Unsafe("sync_binlog", settings["sync_binlog"], "1")
	}
	if len(tables) > 0 {
		db.leaks.suspect()
		db.log.Warn("the database has non-transactional tables, such as MyISAM's, whose writes no abort can undo", "tables", strings.Join(tables, ", "))
	}
	return nil
}

// settings returns those of the server's global variables that it has.
func (c connection) settings(ctx context.Context, names ...string) (map[string]string, error) {
	rows, err := c.QueryContext(ctx, "SHOW GLOBAL VARIABLES WHERE Variable_name IN ('"+strings.Join(names, "', '")+"')")
	if err != nil {
		return nil, err
	}
	defer rows.Close() //nolint:errcheck // Err reports it
	settings := make(map[string]string)
	for rows.Next() {
		var name, value string
		if err := rows.Scan(&name, &value); err != nil {
			return nil, err
		}
		settings[name] = value
	}
	return settings, rows.Err()
}

// checkWritable fails on a server whose list of transactions may be a replica's.
// Some replicas, such as Aurora's, have only the second of the two settings on.
func (c connection) checkWritable(ctx context.Context) error {
	var values [2]string // They are numbers or words, by version.
	if err := c.QueryRowContext(ctx, "SELECT @@global.read_only, @@global.innodb_read_only").Scan(&values[0], &values[1]); err != nil {
		return err
	}
	for i, name := range []string{"read_only", "innodb_read_only"} {
		if values[i] != "0" && values[i] != "OFF" {
			return fmt.Errorf("%w: its %s is on", errReadOnly, name)
		}
	}
	return nil
}
