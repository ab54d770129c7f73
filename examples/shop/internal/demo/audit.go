package demo

import (
	"context"
	"errors"
	"fmt"
	"slices"
)

// audit compares what the customers were told with both databases, and with the
// events that were published.
func audit(ctx context.Context, c *customers, orders, stock *service) error {
	err := until(ctx, "the last locks and events", func() (bool, error) {
		locked, err1 := prepared(ctx, orders, stock)
		unsent, err2 := orders.column(ctx, `SELECT event FROM shop_outbox LIMIT 1`)
		return len(locked)+len(unsent) == 0, errors.Join(err1, err2)
	})
	if err != nil {
		return err
	}
	placed, err1 := orders.column(ctx, `SELECT key FROM shop_orders WHERE starts_with(key, $1)`, c.run)
	reserved, err2 := stock.column(ctx, `SELECT key FROM shop_reservations WHERE starts_with(key, $1)`, c.run)
	var sold, taken int
	err3 := orders.db.QueryRowContext(ctx, `SELECT sum(quantity) FROM shop_orders WHERE starts_with(key, $1)`, c.run).Scan(&sold)
	err4 := stock.db.QueryRowContext(ctx, `SELECT $2 - sum(quantity) FROM shop_stock WHERE starts_with(item, $1)`, c.run, items*supply).Scan(&taken)
	if err := errors.Join(err1, err2, err3, err4); err != nil {
		return err
	}

	told := slices.Sorted(slices.Values(c.told()))
	fmt.Printf("\nCustomers were told of %d orders, and that %d were sold out. They repeated %d requests.\n", len(told), c.refused, c.repeats)
	for _, list := range []struct {
		name string
		keys []string
	}{{"orders", placed}, {"reservations", reserved}, {"events", c.heard()}} {
		fmt.Printf("  %-13s %d\n", list.name, len(list.keys))
		slices.Sort(list.keys)
		if !slices.Equal(list.keys, told) {
			return fmt.Errorf("the audit failed: the %s are not those of the orders that customers were told of", list.name)
		}
	}
	fmt.Printf("  %-13s %d ordered, %d taken from stock\n", "pieces", sold, taken)
	if sold != taken {
		return errors.New("the audit failed: the stock does not add up")
	}
	fmt.Println("The audit passed: each order has one reservation and its event, and no lock is left.")
	return nil
}
