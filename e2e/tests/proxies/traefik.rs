//! keygate behind Traefik, with the configuration in `examples/proxies`.

mod access;
mod cases;

use keygate_e2e::Asker;

cases::through!(traefik, Asker::Traefik);
