package mysql

import (
	"strings"
	"testing"
)

func TestPastedDSNs(t *testing.T) {
	const (
		url    = "mysql://shop:Sesame@db.example:3307/orders"
		driver = "shop:Sesame@tcp(db.example:3307)/orders"
	)
	for dsn, want := range map[string]string{
		url: driver, driver: driver, " " + url + "\r\n": driver, "\ufeff" + driver + "\n": driver, `"` + url + `"`: driver,
		"mysql://" + driver:                                             driver,
		"MariaDB://shop:Sesame@db.example:3307/orders":                  driver,
		"mysql+pymysql://shop:Sesame@db.example:3307/orders":            driver,
		"jdbc:mysql://db.example:3307/orders?user=shop&password=Sesame": driver,
		"mysql://db.example/orders?user=shop&password=a@b":              "shop:a@b@tcp(db.example:3306)/orders",
		"mysql://shop:a%40%2F%25@db.example/orders":                     "shop:a@/%@tcp(db.example:3306)/orders",
		"mysql://shop:a@b/c?d#e%:f@db.example/orders":                   "shop:a@b/c?d#e%:f@tcp(db.example:3306)/orders",
		"mysql://shop:123/c@db.example/orders":                          "shop:123/c@tcp(db.example:3306)/orders",
		"mysql://shop%40server:a+b@[::1]/my%20orders":                   "shop@server:a+b@tcp([::1]:3306)/my%20orders",
		"mysql://shop@db.example":                                       "shop@tcp(db.example:3306)/",
		"mysql://shop@/orders?socket=/run/my.sock":                      "shop@unix(/run/my.sock)/orders",
		url + "?ssl-mode=REQUIRED":                                      driver + "?tls=skip-verify",
		url + "?sslMode=VERIFY_IDENTITY":                                driver + "?tls=true",
		url + "?parseTime=true&loc=Etc/UTC&useSSL=false":                driver + "?loc=Etc%2FUTC&parseTime=true&tls=false",
	} {
		if cfg, err := parseDSN(dsn); err != nil {
			t.Errorf("%q: %v", dsn, err)
		} else if got := cfg.FormatDSN(); got != want {
			t.Errorf("%q is read as %q, want %q", dsn, got, want)
		}
	}
	for dsn, want := range map[string]string{
		"postgres://shop:Sesame@db.example/orders":                 "its scheme is postgres",
		"shop:Sesame@db.example:3306/orders":                       "want mysql://",
		"shop:Open/Sesame@tcp(db.example)":                         "want mysql://",
		"shop:Sesame@tcp(db.example:3306)":                         "missing the slash",
		"shop:Sesame@tcp(db.example:99999)/orders":                 "port is malformed",
		"shop:Sesame@tcp( db.example)/orders":                      "host or port",
		"shop@tcp(db.example)/orders?password=Sesame":              "password is no parameter",
		"mysql://shop:Sesame/orders":                               "want mysql://",
		"mysql://shop:Sesame@db.example:33o6/orders":               "port is malformed",
		"DATABASE_URL=" + url:                                      "want mysql://",
		"DATABASE_URL=" + "mysql://" + driver:                      "want mysql://",
		"Server=db.example;Database=orders;Uid=shop;Pwd=Se/Sesame": "want mysql://",
		url + "?parseTime=perhaps":                                 "invalid bool value",
		url + `?ssl={"rejectUnauthorized":true}`:                   "name it in tls",
	} {
		_, err := parseDSN(dsn)
		showsPassword := err != nil && (strings.Contains(err.Error(), "Sesame") || strings.Contains(err.Error(), "Open"))
		if err == nil || !strings.Contains(err.Error(), want) || showsPassword {
			t.Errorf("%q: got %v, want %q and no password", dsn, err, want)
		}
	}
}
