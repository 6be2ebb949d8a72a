//! Every public path of the release at 6eaa7f7. The test is that this file compiles.
#![expect(unused_imports)]

mod auth {
    use homeward::auth::{
        Claims, MAX_TOKEN_BYTES, Verifier, bearer, fetch_jwks, jwks_client, mint,
        probe::{PREFIX, mint as _},
    };
}

mod bench {
    use homeward::bench::{Load, Results, run};
}

mod channels {
    use homeward::channels::{
        Access, Channels, MAX_NAME_BYTES, MAX_USER_ID_BYTES, MOST_LISTED, Occupancy, TO_USER,
        audiences::{Counted, Quiet, Roster, SignedIn, Watchlist},
        error_message, message,
        signatures::{check_auth, check_request, sign},
        socket_id,
        subscription::{MOST_WATCHED, SignIn, Subscription},
        tag_of, topic_of,
        webhooks::deliver,
    };
}

mod cli {
    use homeward::cli::main;
}

mod config {
    use homeward::config::{
        AtLimit, Config, ConfigError, Cookie, FingerprintPart, ForwardedHeader, Home, LogFormat, MAX_LIMIT, OnOutage,
        Policy, RedisUrl, SameSite, Sasl, Settings, Source, Topology, read_text, sample_with_fresh_secrets,
    };
}

mod database {
    use homeward::database::Database;
}

mod dev {
    use homeward::dev::{Options, become_tethered, run};
}

mod drill {
    use homeward::drill::{DnsCheck, Latest, Moment, Options, Progress, Report, dns::ask, run};
}

mod events {
    use homeward::events::{
        Event,
        consumer::Consumer,
        history::History,
        kafka::Kafka,
        of,
        webhooks::{Webhook, send},
    };
}

mod export {
    use homeward::export::{gdnsd, terraform};
}

mod failover {
    use homeward::failover::{Change, Failover, Planned};
}

mod global {
    use homeward::global::{GlobalStore, Shelf, Stored};
}

mod http {
    use homeward::http::{admin_description, answer_while_starting, bind, console::routes, public_description, serve};
}

mod hub {
    use homeward::hub::{Audience, Closing, Hub, Line, Lines, Members, OpenLine, View};
}

mod metrics {
    use homeward::metrics::{Labels, Metrics};
}

mod model {
    use homeward::model::{
        admin::{ChangeOptions, Changed, LogView, MoveView, Probe, Probes, RegionView, Regions},
        bucket::Bucket,
        document::{decode, encode},
        error::{Error, MAX_DATA_BYTES},
        event::{Event, Kind, Step},
        fence::{Lease, grant},
        json::{MAX_DEPTH, depth, merge_patch},
        ledger::{Broadcast, Contributor, Count, Counts, Kind as _, PARTITIONS, Published, Topic, Transition},
        mirror::{Content, Item, end_missing, plan_load},
        names::{Digest, Epoch, Fingerprint, Handle, Hex, Owner, PolicyTag, Pool, Region},
        network::{client_address, forwarded_for, network_of},
        operation::{
            Admission, Answer, Applicant, Decline, Fault, Found, Join, List, Listing, Operation, Outcome, Revoke,
            Rights, Selection, Standing, Start,
        },
        packing::{Malformed, Reader, Writer},
        routing::{Action, Deployment, Logged, Move, Note, Refusal, Row, Running, Standbys, State, Table},
        secret::{Key, Keyring, Secret},
        session::{By, Device, Ending, Reason, Record, Session},
        session_id::{FORMAT, Invitation, SessionId},
        status::{DEVICES, HIDDEN, ONLINE, PRESENT, Status},
        text::{decode as _, nearest, unless_empty},
        time::Micros,
    };
}

mod node {
    use homeward::node::Node;
}

mod operator {
    use homeward::operator::{Admin, AdminError, Reply, Viewer, join};
}

mod peer {
    use homeward::peer::{
        MAX_BODY_BYTES, Peer, Peers,
        calls::{
            Broadcasts, Call, Enforce, Heartbeats, Hello, Notice, Notify, PATH, Ping, Promise, Release, SharePage,
            Status, Totals,
        },
        resolver::Resolver,
        signature::{HEADER, sign, verify},
    };
}

mod plans {
    use homeward::plans::{Plans, open_database, query};
}

mod presence {
    use homeward::presence::{
        Device, Presence, UserStatus,
        access::{Sight, Viewer},
        endings::Watchers,
        topic_of,
        typing::{LASTS, topic_of as _},
    };
}

mod registry {
    use homeward::registry::{
        Backlog, Batch, Effects, Entry, Gate, Halt, Health, Limit, Reading, Registry, Reply, Rules, TOPIC_CHANNEL,
        Tending, Verdict,
    };
}

mod routing {
    use homeward::routing::{
        Routing,
        directory::{Claim, Directory},
        notices::{CHANNEL, Fate, Notices},
    };
}

mod sessions {
    use homeward::sessions::{
        Caller, Client, Enforcer, HomeState, MIRROR, Overview, Page, Served, Sessions, StartRequest, Started, Tender,
        Trip, policy_named,
    };
}

mod site {
    use homeward::site::Site;
}

mod sockets {
    use homeward::sockets::{accept, let_go, let_go_when_drained};
}

mod transport {
    use homeward::transport::{
        breaker::Breaker,
        gather::Gatherer,
        http::{bounded_body, with_causes},
        link::{Link, Target, failure},
        pulse::Pulse,
        redis::{Failure, MOST_CALLS, MOST_STEPS, Redis, Reply, bytes, integer, items, pairs},
        script::{Script, Step, slot_of},
        subscriber::{Heard, Subscriber},
        tls::Trust,
    };
}
