//! The two listeners of a node.

use std::{
    net::{SocketAddr, TcpListener},
    sync::Arc,
    time::Duration,
};

use actix_codec::Framed;
use actix_http::{HttpService, Request, h1};
use actix_server::Server;
use actix_service::{Service, ServiceFactoryExt, apply_fn_factory, fn_service, map_config};
use actix_web::{App, HttpResponse, dev::AppConfig, web::Data};
use anyhow::Context;
use futures_util::{FutureExt, TryFutureExt};
use socket2::{Domain, Socket, Type};
use tokio::net::TcpStream;

use super::{connection::Connection, exchange::Door, routes};
use crate::{node::Node, sockets};

pub fn bind(address: SocketAddr) -> anyhow::Result<TcpListener> {
    let listen = || {
        let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
        socket.set_reuse_address(true)?;
        socket.bind(&address.into())?;
        socket.listen(4096)?;
        std::io::Result::Ok(socket.into())
    };
    listen().with_context(|| format!("cannot listen on {address}; stop what uses it, or choose another address"))
}

/// The caller stops the server through its handle.
pub fn serve(node: &Arc<Node>, public: TcpListener, internal: TcpListener) -> std::io::Result<Server> {
    let settings = node.site.config().server.clone();
    let workers = settings.workers.unwrap_or_else(|| std::thread::available_parallelism().map_or(1, usize::from));
    let door = |is_public| {
        Data::new(Door { node: node.clone(), is_public, in_flight: Default::default(), drill: Default::default() })
    };
    let (public_door, internal_door) = (door(true), door(false));
    let (keep_alive, request_timeout) = (settings.keep_alive, settings.request_timeout);

    let public_service = move || {
        let (app, node) =
            (App::new().app_data(public_door.clone()).configure(routes::public), public_door.node.clone());
        let for_sockets = node.clone();
        let upgrade = fn_service(move |(request, framed): (Request, Framed<Connection, h1::Codec>)| {
            let (node, parts) = (for_sockets.clone(), framed.into_parts());
            // Boxed, so that it does not swell every connection's future.
            Box::pin(async move {
                sockets::accept(node, request.head(), parts.io.stream, &parts.read_buf, &parts.write_buf).await;
                Ok::<(), actix_web::Error>(())
            })
        });
        let http = HttpService::build()
            .upgrade(upgrade)
            .keep_alive(keep_alive)
            .client_request_timeout(request_timeout)
            .client_disconnect_timeout(Duration::from_secs(1));
        let door = std::rc::Rc::new(public_door.clone());
        let app = apply_fn_factory(map_config(app, |()| AppConfig::default()), move |request: Request, app| {
            match routes::is_heartbeat(&request) {
                true => Box::pin(routes::heartbeat(door.clone(), request)).map(Ok).left_future(),
                false => app.call(request).map_ok(HttpResponse::from).right_future(),
            }
        });
        apply_fn_factory(http.h1(app), move |stream: TcpStream, http| {
            let (address, _) = (stream.peer_addr().ok(), stream.set_nodelay(true));
            let (connection, watchdog) = Connection::watch(stream, node.clone());
            let served = http.call((connection, address));
            async move {
                tokio::select! {
                    biased;
                    result = served => result,
                    () = watchdog => Ok(()),
                }
            }
        })
        .map_err(drop)
    };
    let internal_service = move || {
        let app = App::new().app_data(internal_door.clone()).configure(routes::internal);
        let http = HttpService::build()
            .keep_alive(Duration::from_secs(75))
            .client_request_timeout(request_timeout)
            .tcp_nodelay(true);
        http.finish(map_config(app, |()| AppConfig::default())).tcp()
    };
    let server =
        Server::build().workers(workers).disable_signals().shutdown_timeout(15).max_concurrent_connections(100_000);
    Ok(server.listen("public", public, public_service)?.listen("internal", internal, internal_service)?.run())
}
