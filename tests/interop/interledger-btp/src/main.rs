//! The other end of a link, on the interledger-btp crate: `client URL TOKEN` or
//! `server HOST:PORT TOKEN`. It sends each packet back out, to the address in its data.

use std::error::Error;

use futures::{Future, future};
use interledger_btp::{
    BtpAccount, BtpOutgoingService, BtpStore, connect_client, create_btp_service_and_filter,
};
use interledger_packet::{Address, ErrorCode, PrepareBuilder, Reject, RejectBuilder};
use interledger_service::{
    Account, BoxedIlpFuture, IncomingRequest, IncomingService, OutgoingRequest, OutgoingService,
    Username,
};
use url::Url;

#[derive(Clone, Debug)]
struct Peer {
    name: Username,
    address: Address,
    url: Option<Url>,
    token: String,
}

impl Account for Peer {
    type AccountId = u8;

    fn id(&self) -> u8 {
        0
    }

    fn username(&self) -> &Username {
        &self.name
    }

    fn ilp_address(&self) -> &Address {
        &self.address
    }

    fn asset_scale(&self) -> u8 {
        6
    }

    fn asset_code(&self) -> &str {
        "USD"
    }
}

impl BtpAccount for Peer {
    fn get_ilp_over_btp_url(&self) -> Option<&Url> {
        self.url.as_ref()
    }

    fn get_ilp_over_btp_outgoing_token(&self) -> Option<&[u8]> {
        Some(self.token.as_bytes())
    }
}

type Found<T> = Box<dyn Future<Item = T, Error = ()> + Send>;

impl BtpStore for Peer {
    type Account = Self;

    fn get_account_from_btp_auth(&self, name: &Username, secret: &str) -> Found<Self> {
        let is_known = format!("{name}:{secret}") == self.token;
        Box::new(future::result(is_known.then(|| self.clone()).ok_or(())))
    }

    fn get_btp_outgoing_accounts(&self) -> Found<Vec<Self>> {
        Box::new(future::ok(Vec::new()))
    }
}

fn unreachable() -> Reject {
    RejectBuilder { code: ErrorCode::F02_UNREACHABLE, message: &[], triggered_by: None, data: &[] }
        .build()
}

#[derive(Clone)]
struct NoLink;

impl OutgoingService<Peer> for NoLink {
    type Future = BoxedIlpFuture;

    fn send_request(&mut self, _: OutgoingRequest<Peer>) -> BoxedIlpFuture {
        Box::new(future::err(unreachable()))
    }
}

#[derive(Clone)]
struct Mirror(BtpOutgoingService<NoLink, Peer>);

impl IncomingService<Peer> for Mirror {
    type Future = BoxedIlpFuture;

    fn handle_request(
        &mut self,
        IncomingRequest { from, prepare }: IncomingRequest<Peer>,
    ) -> BoxedIlpFuture {
        let (Ok(destination), Ok(execution_condition)) = (
            String::from_utf8_lossy(prepare.data()).parse(),
            prepare.execution_condition().try_into(),
        ) else {
            return Box::new(future::err(unreachable()));
        };
        let amount = prepare.amount();
        let expires_at = prepare.expires_at();
        let prepare =
            PrepareBuilder { amount, expires_at, execution_condition, destination, data: &[] }
                .build();
        self.0.send_request(OutgoingRequest {
            from: from.clone(),
            to: from,
            original_amount: amount,
            prepare,
        })
    }
}

fn mirror(link: BtpOutgoingService<NoLink, Peer>) -> impl Future<Item = (), Error = ()> {
    let service = link.clone().handle_incoming(Mirror(link));
    // Dropping the service would close its connections.
    future::empty().map(move |()| drop(service))
}

fn main() -> Result<(), Box<dyn Error>> {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let [role, place, token] =
        <[String; 3]>::try_from(arguments).map_err(|_| "give ROLE PLACE TOKEN")?;
    let address: Address = "g.agent.hub.rs".parse()?;
    let peer = Peer { name: "hub".parse()?, address: address.clone(), url: None, token };
    if role == "client" {
        let peer = Peer { url: Some(place.parse()?), ..peer };
        tokio::run(future::lazy(|| {
            connect_client(address, vec![peer], true, NoLink).and_then(mirror)
        }));
    } else {
        let listen: std::net::SocketAddr = place.parse()?;
        let (link, routes) = create_btp_service_and_filter(address, peer, NoLink);
        tokio::run(future::lazy(move || {
            warp::serve(routes).bind(listen).join(mirror(link)).map(drop)
        }));
    }
    Ok(())
}
