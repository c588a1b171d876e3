//! keygate behind Envoy and nginx, with the configurations in `examples/proxies`.

mod access;
mod cases;
mod protocols;

use keygate_e2e::Asker;

cases::through!(envoy_grpc, Asker::EnvoyGrpc);
cases::through!(envoy_http, Asker::EnvoyHttp);
cases::through!(nginx, Asker::Nginx);

#[test]
fn the_access_table_holds_with_no_other_proxy() {
    access::every_row_holds_for_every_kind_of_key(None);
}
