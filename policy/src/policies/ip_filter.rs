use std::net::IpAddr;

use http::StatusCode;
use ipnet::IpNet;
use keygate_core::FieldError;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::context::{CompileContext, Needs};
use crate::state::CallState;
use crate::step::{Action, Policy, Step};
use crate::stop::{PolicyRefusal, Stop};

const V4: &str = r"((25[0-5]|2[0-4][0-9]|1[0-9][0-9]|[1-9]?[0-9])\.){3}(25[0-5]|2[0-4][0-9]|1[0-9][0-9]|[1-9]?[0-9])(/(3[0-2]|[12]?[0-9]))?";
const V6: &str = r"[0-9A-Fa-f]*:[0-9A-Fa-f]*:[0-9A-Fa-f:.]*(/(12[0-8]|1[01][0-9]|[1-9]?[0-9]))?";

/// Refuses calls with 403 by client address.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct IpFilter {
    /// Allow admits only these addresses; Forbid admits all others.
    pub action: IpAction,
    /// Addresses or CIDR ranges, such as 192.0.2.1, 10.0.0.0/8 or 2001:db8::/32.
    #[schemars(length(min = 1, max = 4096))]
    #[schemars(inner(length(max = 49), pattern(format!("^({V4}|{V6})$"))))]
    pub addresses: Vec<String>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum IpAction {
    Allow,
    Forbid,
}

struct IpFilterStep {
    allow: bool,
    /// Sorted, and none overlaps another.
    networks: Vec<IpNet>,
}

impl Policy for IpFilter {
    const EXPLAINED_FIELDS: &[&str] = &["action"];

    fn compile(&self, context: &mut CompileContext) -> Result<Action, FieldError> {
        let mut networks = IpNet::aggregate(&self.networks()?);
        networks.sort_by_key(IpNet::network);
        context.need(Needs::DECIDES_BY_ADDRESS, true);
        Ok(IpFilterStep { allow: self.action == IpAction::Allow, networks }.into())
    }
}

impl IpFilter {
    pub fn networks(&self) -> Result<Vec<IpNet>, FieldError> {
        let parse = |(at, text): (usize, &String)| {
            parse_network(text)
                .map_err(|remedy| FieldError::new(format!("addresses[{at}]"), remedy))
        };
        self.addresses.iter().enumerate().map(parse).collect()
    }
}

impl Step for IpFilterStep {
    /// A client whose address is not known passes neither kind of filter.
    fn run(&self, call: &mut CallState) -> Result<(), Stop> {
        let is_listed = |address: IpAddr| {
            let after = self.networks.partition_point(|network| network.network() <= address);
            self.networks[..after].last().is_some_and(|network| network.contains(&address))
        };
        if call.facts.address.map(is_listed) == Some(self.allow) {
            return Ok(());
        }
        Err(PolicyRefusal::new(StatusCode::FORBIDDEN, "ip_filter", "Forbidden").into())
    }
}

/// Reads an address or a CIDR range. IPv4 written as IPv6 counts as IPv4, as clients' addresses do.
pub fn parse_network(text: &str) -> Result<IpNet, &'static str> {
    let network = text.parse::<IpNet>().or_else(|_| text.parse::<IpAddr>().map(IpNet::from));
    let network = network.map_err(|_| "write an address or a range, like 10.0.0.0/8")?;
    let mapped = match (network.addr().to_canonical(), network.prefix_len().checked_sub(96)) {
        (address @ IpAddr::V4(_), Some(length)) => IpNet::new(address, length).ok(),
        _ => None,
    };
    Ok(mapped.unwrap_or(network))
}
