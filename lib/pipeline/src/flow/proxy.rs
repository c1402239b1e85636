use radgate_radius::{PacketCode, Pair, PairList, known};

use super::eap::hides_the_user;
use super::{Flow, HomeReply, NetworkError, Reason, Verdict};
use crate::trace::Step;
use crate::{BoxFuture, Code, ListName, PoolId, Realm, Request, RequestKind, Section};

pub(super) struct Route<'a> {
    realm: &'a Realm,
    pool: PoolId,
}

impl<'a> Flow<'a> {
    /// Where control:Proxy-To-Realm sends the request, if anywhere.
    #[inline]
    pub(super) fn route(self, request: &Request) -> Option<Route<'a>> {
        let realm = self.pipeline.realms.chosen_for(request)?;
        Some(Route {
            realm,
            pool: realm.pool?,
        })
    }

    /// `refusal` is the reply for a request that is not sent, or whose answer is not passed on.
    ///
    /// Boxed, so that the state of a request that stays local stays small.
    pub(super) fn forward(
        self,
        route: Route<'a>,
        refusal: Option<PacketCode>,
        request: &'a mut Request,
    ) -> BoxFuture<'a, Verdict> {
        Box::pin(async move {
            request.lists.proxy_request = Some(outgoing_copy(route.realm, request));
            request.trace_skip_changes();
            request.trace(None, || {
                Step::Note(format!("proxying to realm {}", route.realm.name))
            });

            let ending = self.run(Section::PreProxy, request).await;
            request.progress.module = None;
            if !request.may_wait()
                && let Some(fault) = request.overload()
            {
                return Verdict::silence(Reason::Overload(fault.clone()));
            }
            let reason = match ending.code {
                Code::Ok | Code::Updated | Code::Noop => match self.send(&route, request).await {
                    Ok(answer) => {
                        request.note_spent();
                        if hides_the_user(request) && !route.realm.proves_outer_name {
                            request.note_unprovable();
                        }
                        return self.pass_on(answer, refusal, request).await;
                    }
                    Err(error) => {
                        error.shed_if_overload(request);
                        if let Some(fault) = request.overload() {
                            return Verdict::silence(Reason::Overload(fault.clone()));
                        }
                        Reason::NoAnswer(format!("realm {}: {error}", route.realm.name))
                    }
                },
                Code::Reject | Code::Handled => {
                    return Verdict::new(
                        refusal,
                        Reason::section(Section::PreProxy, ending, request),
                    );
                }
                _ => Reason::section(Section::PreProxy, ending, request),
            };
            // For a spooled record, being tried again later is all the handling that it needs.
            if !self.site.entries(Section::PostProxyFail).is_empty()
                && request.kind != RequestKind::Redelivery
            {
                request.lists.reply.clear();
                let failed = Pair::integer(known::POST_PROXY_TYPE, known::POST_PROXY_TYPE_FAIL);
                request.lists.control.set(failed);
                self.run(Section::PostProxyFail, request).await;
            }
            Verdict::new(refusal, reason)
        })
    }

    async fn send(
        self,
        route: &Route<'_>,
        request: &mut Request,
    ) -> Result<HomeReply, NetworkError> {
        let hops = request.proxy_states.len();
        if hops > self.pipeline.max_proxy_hops {
            return Err(
                format!("the request has been through {hops} proxies, so it is in a loop").into(),
            );
        }
        if request.trace.is_some() {
            let outgoing = request.lists.get(ListName::ProxyRequest).iter();
            let sent = outgoing.filter(|pair| !pair.id.is_server_side());
            for line in sent
                .map(|pair| self.pipeline.dictionary.describe(pair))
                .collect::<Vec<_>>()
            {
                request.trace(None, || Step::Note(format!("to the home server: {line}")));
            }
        }
        self.network.forward(route.pool, request).await
    }

    async fn pass_on(
        self,
        answer: HomeReply,
        refusal: Option<PacketCode>,
        request: &mut Request,
    ) -> Verdict {
        request.trace(None, || {
            Step::Note(format!("{} from {}", answer.code, answer.home))
        });
        request.lists.reply.clear();
        request.lists.proxy_reply = Some(answer.attributes);
        request.proxy_reply_code = Some(answer.code);
        request.trace_changes(&self.pipeline.dictionary, None);

        let ending = self.run(Section::PostProxy, request).await;
        let lists = &mut request.lists;
        lists.proxy_request = Some(PairList::new());
        let mut from_home = lists
            .proxy_reply
            .replace(PairList::new())
            .unwrap_or_default();
        if !ending.code.stops() {
            from_home.retain(|pair| pair.id != known::PROXY_STATE);
            // The home server's list already has room for the few that post-proxy added.
            from_home.splice(..0, lists.reply.drain(..));
            lists.reply = from_home;
        }
        request.trace_skip_changes();
        let reply = match ending.code {
            Code::Fail | Code::Handled => None,
            code if code.stops() => refusal,
            _ => return Verdict::new(Some(answer.code), Reason::Home(answer.home)),
        };
        Verdict::new(reply, Reason::section(Section::PostProxy, ending, request))
    }
}

fn outgoing_copy(realm: &Realm, request: &Request) -> PairList {
    let mut copy = request.lists.request.clone();
    let stripped = request.lists.request.find(known::STRIPPED_USER_NAME);
    if let Some(stripped) = request.name_for_home.as_deref().or(stripped)
        && realm.strip
    {
        copy.set(stripped.derive(known::USER_NAME, &stripped.value));
    }
    // RFC 2865 section 2.2: the challenge was the authenticator, and the next hop gets a new one.
    if copy.has(known::CHAP_PASSWORD) && !copy.has(known::CHAP_CHALLENGE) {
        copy.push(Pair::new(known::CHAP_CHALLENGE, request.authenticator));
    }
    copy
}
