//! The shared state. What the modules do is tested alike on every engine.

mod codes;
mod engines;
mod fixture;
mod inventory;
mod leases;
mod lockout;
mod sessions;
mod settings;
mod several_servers;
mod tunnels;

/// Makes a test for each engine of each of the functions named, which take an `Engine`.
macro_rules! on_every_engine {
    ($($test:ident),+ $(,)?) => {
        crate::state::on_every_engine!(@ sqlite $($test)+);
        crate::state::on_every_engine!(@ postgres $($test)+);
        crate::state::on_every_engine!(@ mariadb $($test)+);
        crate::state::on_every_engine!(@ redis $($test)+);
        crate::state::on_every_engine!(@ cluster $($test)+);
    };
    (@ $engine:ident $($test:ident)+) => {
        mod $engine {
            $(#[test]
            fn $test() {
                super::$test(&mut super::Engine::$engine());
            })+
        }
    };
}
use on_every_engine;
