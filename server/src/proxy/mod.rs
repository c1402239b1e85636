//! Sending requests on to home servers.

mod admission;
mod affinity;
mod backlog;
mod channel;
mod condition;
mod connected;
mod endpoint;
mod failure;
mod health;
mod line;
mod monitor;
mod nas;
mod network;
mod pool;
mod resolver;
mod trunk;
mod watchdog;

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::time::Instant;

use foldhash::HashMap;
use radgate_pipeline::flow::{HomeReply, NetworkError};
use radgate_pipeline::queue::Priority;
use radgate_pipeline::{ListName, PoolId, Request};
use radgate_radius::{Dictionary, PacketCode, Pair, known};
use radgate_tls::TlsSettings;

use self::admission::{Admission, Room};
use self::affinity::Affinity;
pub(crate) use self::connected::{Connected, Presence};
use self::endpoint::Endpoint;
use self::failure::{Failure, Failures};
pub(crate) use self::health::{HealthSettings, Standing};
pub(crate) use self::pool::{Balancing, Pool};
use crate::config::{HomeSettings, HomeTable, HostAndPort};
use crate::net::client::ProtocolError;
use crate::net::stream::{Connector, Transport};
use crate::telemetry::counts::{self, Kind};

/// The home servers and their pools.
pub(crate) struct Homes {
    homes: Vec<Home>,
    pools: Vec<Pool>,
    affinity: Arc<Affinity>,
    /// The open logins, and the other open requests. Each kind has `max_requests` to itself.
    open: Arc<[AtomicUsize; 2]>,
}

/// A home server's ports fail apart from each other, so each has its own sockets and health.
#[derive(Clone)]
struct Home {
    name: Arc<str>,
    settings: Arc<HomeSettings>,
    connector: Option<Arc<Connector>>,
    auth: Arc<Endpoint>,
    acct: Arc<Endpoint>,
    coa: Arc<Endpoint>,
    /// For logins, for records and for the rest, which may have separate queues behind one port.
    admissions: Arc<[Admission; 3]>,
}

/// One request's turn at one home server.
#[derive(Clone, Copy)]
struct Attempt<'a> {
    request: &'a Request,
    dictionary: &'a Dictionary,
    room: Room<'a>,
    is_conversation: bool,
    began: Instant,
}

impl Homes {
    pub(crate) fn new(homes: Vec<HomeTable>, pools: Vec<Pool>) -> Self {
        Self {
            homes: homes.into_iter().map(Home::new).collect(),
            pools,
            affinity: Arc::default(),
            open: Arc::default(),
        }
    }

    /// A home server whose table did not change keeps its sockets and its health. New
    /// certificates are no change: its connections are checked against them.
    pub(crate) fn inherit(&mut self, previous: &Self) {
        self.affinity = previous.affinity.clone();
        self.open = previous.open.clone();
        let by_name: HashMap<_, _> = previous
            .homes
            .iter()
            .map(|home| (&home.name, home))
            .collect();
        for home in &mut self.homes {
            if let Some(old) = by_name
                .get(&home.name)
                .filter(|old| old.settings == home.settings)
            {
                let connector = home.connector.take();
                let endpoints = [&old.auth, &old.acct, &old.coa];
                for trunk in endpoints.iter().filter_map(|endpoint| endpoint.trunk()) {
                    trunk.set_connector(connector.clone());
                }
                *home = Home {
                    connector,
                    ..Home::clone(old)
                };
            }
        }
    }

    pub(crate) fn tls_settings(&self) -> impl Iterator<Item = (&str, &TlsSettings)> {
        self.homes
            .iter()
            .filter_map(|home| Some((&*home.name, home.connector.as_ref()?.settings())))
    }

    /// The names of the pool and of the server that it would try first, health aside.
    pub(crate) fn first_choice(&self, pool: PoolId, request: &Request) -> (Arc<str>, Arc<str>) {
        let pool = &self.pools[pool.0];
        let first = pool.order(request, |_| 0)[0];
        (pool.name.clone(), self.homes[first].name.clone())
    }

    pub(crate) fn servers(&self) -> impl Iterator<Item = &HomeSettings> {
        self.homes.iter().map(|home| &*home.settings)
    }

    /// The servers of the pool of this name.
    pub(crate) fn members(&self, name: &str) -> impl Iterator<Item = &HomeSettings> {
        let pool = self.pools.iter().find(|pool| *pool.name == *name);
        let members = pool.into_iter().flat_map(|pool| &pool.members);
        members.map(|&member| &*self.homes[member].settings)
    }

    /// Where that pool may send a request with this code.
    pub(crate) fn addresses(
        &self,
        name: &str,
        code: PacketCode,
    ) -> impl Iterator<Item = &HostAndPort> {
        self.members(name).map(move |home| match code {
            PacketCode::ACCESS_REQUEST => &home.auth_address,
            PacketCode::ACCOUNTING_REQUEST => &home.acct_address,
            _ => &home.coa_address,
        })
    }

    /// Tries the pool's servers in turn, each at most once, until one answers.
    async fn forward(
        &self,
        pool: PoolId,
        request: &Request,
        dictionary: &Dictionary,
        max_requests: usize,
    ) -> Result<HomeReply, NetworkError> {
        let pool = &self.pools[pool.0];
        let endpoint = |member: usize| self.homes[member].endpoint(request.code);
        let mut untried = pool.order(request, |member| endpoint(member).outstanding());
        let mut pinned = self.affinity.home_of(request).and_then(|name| {
            let position = untried
                .iter()
                .position(|&member| self.homes[member].name == name);
            position.filter(|&position| endpoint(untried[position]).standing() != Standing::Dead)
        });
        let room = Room {
            taken: &self.open[usize::from(request.code != PacketCode::ACCESS_REQUEST)],
            size: max_requests,
        };
        let is_conversation = request.priority() == Priority::Conversation;
        let mut failures = Failures::default();
        loop {
            // A suspect server is the last resort, and a dead one is none.
            let with_standing = |wanted| {
                untried
                    .iter()
                    .position(|&member| endpoint(member).standing() == wanted)
            };
            let is_pinned = pinned.is_some();
            let next = pinned
                .take()
                .or_else(|| with_standing(Standing::Alive))
                .or_else(|| with_standing(Standing::Zombie));
            let Some(position) = next else {
                for member in untried {
                    failures.add(&self.homes[member].name, &Failure::Dead);
                }
                return Err(failures.into_error(&pool.name));
            };
            let home = &self.homes[untried.remove(position)];
            let began = Instant::now();
            // A reject in time serves the NAS better than silence at the deadline.
            let is_too_late = |deadline| began + home.settings.response_window >= deadline;
            if failures.was_sent() && request.deadline.is_some_and(is_too_late) {
                failures.add(&home.name, &Failure::NoTime);
                continue;
            }
            let attempt = Attempt {
                request,
                dictionary,
                room,
                is_conversation,
                began,
            };
            let outcome = home.forward(attempt).await;
            counts::proxied(
                Kind::of(request.code),
                outcome.as_ref().ok().map(|reply| reply.code),
            );
            let failure = match outcome {
                Ok(reply) => {
                    self.affinity.note(request, &reply);
                    return Ok(reply);
                }
                Err(failure) => failure,
            };
            failures.add(&home.name, &failure);
            // Another server would not know the conversation, and would reject it.
            if failure.is_final() || (is_pinned && failure.is_overload()) {
                untried.clear();
            }
        }
    }
}

impl Home {
    fn new(
        HomeTable {
            settings,
            connector,
        }: HomeTable,
    ) -> Self {
        let settings = Arc::new(settings);
        let endpoint = |address: &HostAndPort| {
            Arc::new(Endpoint::new(settings.clone(), address, connector.clone()))
        };
        let auth = endpoint(&settings.auth_address);
        // One connection carries every type of packet.
        let other = |address: &HostAndPort| {
            if settings.transport != Transport::Udp && *address == settings.auth_address {
                return auth.clone();
            }
            endpoint(address)
        };
        Self {
            name: settings.name.as_str().into(),
            acct: other(&settings.acct_address),
            coa: other(&settings.coa_address),
            auth,
            admissions: Arc::new([(); 3].map(|()| Admission::new(&settings))),
            connector,
            settings,
        }
    }

    fn endpoint(&self, code: PacketCode) -> &Arc<Endpoint> {
        match code {
            PacketCode::ACCESS_REQUEST => &self.auth,
            PacketCode::ACCOUNTING_REQUEST => &self.acct,
            _ => &self.coa,
        }
    }

    fn admission(&self, code: PacketCode) -> &Admission {
        let [auth, acct, coa] = &*self.admissions;
        match code {
            PacketCode::ACCESS_REQUEST => auth,
            PacketCode::ACCOUNTING_REQUEST => acct,
            _ => coa,
        }
    }

    async fn forward(&self, attempt: Attempt<'_>) -> Result<HomeReply, Failure> {
        let Attempt {
            request,
            dictionary,
            room,
            is_conversation,
            began,
        } = attempt;
        let endpoint = self.endpoint(request.code);
        let most = self.settings.max_outstanding;
        let reserve = if is_conversation { most.div_ceil(8) } else { 0 };
        if endpoint.outstanding() >= most + reserve {
            return Err(Failure::Busy);
        }
        let admission = self.admission(request.code);
        let mut permit = admission.admit(room, is_conversation, request.deadline, began)?;
        let address = endpoint.address().await?;
        // On this machine itself, an address does not tell one peer from another.
        let is_from_elsewhere = request.source.ip() != request.destination.ip();
        if self.settings.loop_prevention && is_from_elsewhere && request.source.ip() == address.ip()
        {
            return Err(Failure::SentIt);
        }
        // Ours is what lets a later proxy count the hops. Nothing depends on its value.
        let our_state = Pair::integer(known::PROXY_STATE, rand::random());
        let delay = updated_delay(request);
        let outgoing = request.lists.get(ListName::ProxyRequest).iter();
        let outgoing = outgoing.filter(|pair| delay.is_none() || pair.id != known::ACCT_DELAY_TIME);
        let outgoing = outgoing.chain(&delay).chain([&our_state]);
        let (code, mut attributes) = endpoint
            .exchange(address, &mut permit, request.code, outgoing, dictionary)
            .await?;
        if code == PacketCode::PROTOCOL_ERROR {
            return Err(Failure::Refused(ProtocolError::of(&attributes)));
        }
        attributes.retain(|pair| *pair != our_state);
        Ok(HomeReply {
            home: self.name.clone(),
            code,
            attributes,
        })
    }
}

/// RFC 2866 section 5.2: the time that we have held a record counts towards its delay.
fn updated_delay(request: &Request) -> Option<Pair> {
    if request.code != PacketCode::ACCOUNTING_REQUEST {
        return None;
    }
    let held = jiff::Timestamp::now()
        .duration_since(request.time)
        .as_secs();
    let held = u32::try_from(held).ok().filter(|&held| held > 0)?;
    let before = request
        .lists
        .get(ListName::ProxyRequest)
        .integer(known::ACCT_DELAY_TIME);
    Some(Pair::integer(
        known::ACCT_DELAY_TIME,
        before.unwrap_or(0).saturating_add(held),
    ))
}
