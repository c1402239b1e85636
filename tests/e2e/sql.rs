//! The `sql` module on SQLite, PostgreSQL and MariaDB.

mod accounting;
mod logins;
mod operation;
mod queries;
mod store;

use self::store::Store;

/// Starting a database is slow, so one serves all of the scenarios, which empty it first.
fn run_scenarios(store: &Store) {
    let scenarios = [logins::SCENARIOS, accounting::SCENARIOS, queries::SCENARIOS];
    for scenario in scenarios.concat() {
        store.empty();
        scenario(store);
    }
}

#[test]
fn on_its_own_sqlite_tables() {
    run_scenarios(&Store::own_sqlite());
}

#[test]
fn on_the_sqlite_tables_of_freeradius() {
    run_scenarios(&Store::sqlite());
}

#[test]
fn on_the_postgresql_tables_of_freeradius() {
    run_scenarios(&Store::postgres());
}

#[test]
fn on_the_mariadb_tables_of_freeradius() {
    run_scenarios(&Store::mariadb());
}
