//! Where a request comes from: its connection's address, unless that is a trusted proxy's.

use std::net::{IpAddr, SocketAddr};

use ipnet::IpNet;

use crate::error::{Result, bad_argument};
use crate::http::request::Request;

const FOR: &str = "x-forwarded-for";
const PROTO: &str = "x-forwarded-proto";

#[derive(Clone, Copy)]
pub struct Sender {
    pub address: IpAddr,
    /// Whether it uses HTTPS.
    pub is_secure: bool,
}

/// The networks whose word on a request's sender is taken.
pub struct TrustedProxies(pub Vec<IpNet>);

impl TrustedProxies {
    fn include(&self, address: IpAddr) -> bool {
        self.0.iter().any(|network| network.contains(&address))
    }

    /// Each proxy adds to the end of a list, whose start the client may have made up. So the sender
    /// is the last address there that is no trusted proxy's.
    pub fn sender_of(&self, request: &Request, connection: Sender) -> Result<Sender> {
        if !self.include(connection.address) {
            return Ok(connection);
        }
        let listed = |name| {
            request
                .header_values(name)
                .flat_map(|value| value.split(','))
                .map(str::trim)
                .collect::<Vec<_>>()
        };
        let mut address = connection.address;
        for text in listed(FOR).into_iter().rev() {
            let parsed = text
                .parse::<IpAddr>()
                .or_else(|_| text.parse::<SocketAddr>().map(|with_port| with_port.ip()));
            address = parsed
                .map_err(|_| bad_argument(FOR, text, "has something that is no address"))?
                .to_canonical();
            if !self.include(address) {
                break;
            }
        }
        let is_secure = match &listed(PROTO)[..] {
            [] => connection.is_secure,
            hops => hops.iter().all(|scheme| scheme.eq_ignore_ascii_case("https")),
        };
        Ok(Sender { address, is_secure })
    }
}
