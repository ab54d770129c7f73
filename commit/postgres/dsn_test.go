package postgres

import (
	"strings"
	"testing"
)

func TestPastedDSNs(t *testing.T) {
	const url = "postgres://shop:Sesame@db.example:6432/orders"
	for dsn, password := range map[string]string{
		url: "Sesame", " " + url + "\r\n": "Sesame", "\ufeff" + url: "Sesame", `"` + url + `"`: "Sesame", "'" + url + "'\n": "Sesame",
		"POSTGRESQL://shop:Sesame@db.example:6432/orders":                    "Sesame",
		"postgresql+psycopg2://shop:Sesame@db.example:6432/orders":           "Sesame",
		"jdbc:postgresql://db.example:6432/orders?user=shop&password=Sesame": "Sesame",
		"postgres://shop:Se%40%2Fsame@db.example:6432/orders":                "Se@/same",
		"postgres://shop:Se#?same@db.example:6432/orders":                    "Se#?same",
		"postgres://db.example:6432/orders?user=shop&password=Se@same":       "Se@same",
		"host=db.example port=6432 dbname=orders user=shop password='Se sa'": "Se sa",
	} {
		cfg, err := parseDSN(dsn)
		if err != nil {
			t.Errorf("%q: %v", dsn, err)
			continue
		}
		c := cfg.ConnConfig
		rightPlace := c.Host == "db.example" && c.Port == 6432 && c.Database == "orders"
		if !rightPlace || c.User != "shop" || c.Password != password {
			t.Errorf("%q is read as %s:%s at %s:%d/%s", dsn, c.User, c.Password, c.Host, c.Port, c.Database)
		}
	}
	for dsn, want := range map[string]string{
		"postgres://shop:Open@Sesame@db.example/orders":                 "write @ as %40",
		"postgres://shop:Open/Sesame@db.example/orders":                 "/ as %2F",
		"postgres://shop:123/Sesame@db.example/orders":                  "/ as %2F",
		"postgres://shop:Open@Sesame/Sesame@db.example/orders":          "write @ as %40",
		"postgres://shop:Open%Sesame@db.example/orders":                 "percent",
		"postgres://shop:Sesame@db.example:port/orders":                 "invalid port",
		"postgres://shop:Sesame@db.example/orders?sslmode=on":           "sslmode is invalid",
		"postgres://shop:Sesame@db.example/orders?pool_max_conns=many":  "pool_max_conns",
		"postgres://shop:Sesame@tcp(db.example:5432)/orders":            "invalid DSN",
		"mysql://shop:Sesame@db.example/orders":                         "its scheme is mysql",
		"shop:Sesame@tcp(db.example:3306)/orders":                       "invalid DSN",
		"shop:Sesame@db.example/orders?sslmode=disable":                 "invalid DSN",
		"postgres:/shop:Sesame@db.example/orders":                       "invalid DSN",
		"DATABASE_URL=" + url:                                           "want postgres://",
		"psql '" + url + "?sslmode=require'":                            "invalid DSN",
		"Host=db.example;Username=shop;Password=Sesame":                 "want postgres://",
		"Database=orders;Host=db.example;Username=shop;Password=Sesame": "want postgres://",
		"host=db.example;user=shop;password=Sesame":                     "invalid DSN",
		"host=db.example password=Open Sesame dbname=orders":            "invalid DSN",
		"host=db.example password=Open Sesame":                          "invalid DSN",
		"host=db.example password='Open Sesame":                         "unterminated",
	} {
		_, err := parseDSN(dsn)
		showsPassword := err != nil && (strings.Contains(err.Error(), "Sesame") || strings.Contains(err.Error(), "Open"))
		if err == nil || !strings.Contains(err.Error(), want) || showsPassword {
			t.Errorf("%q: got %v, want %q and no password", dsn, err, want)
		}
	}
}
