"""What each reason for a drop means, and what to do about it. `{}` stands for the address."""

from __future__ import annotations

UNEXPLAINED = "data is dropped as '{reason}'; docs/watching.md says what that means"

OF_SENDING = {
    "refused": "nothing listens at {}; is the peer running?",
    "no_route": "there is no route to {}; is the interface up, and can the address in --listen reach it?",
    "no_neighbour": "{} does not answer ARP, or a router cannot reach it; is it on? If the link works "
    "one way only, add a permanent entry: ip neighbour replace ADDRESS lladdr MAC dev INTERFACE",
    "no_interface": "packets to {} cannot leave: that interface is missing or has no address; bring it up",
    "no_buffer": "this host's queue towards {} is full, and the link is down or one-way: "
    "is the interface stalled, or --rate above what it carries?",
    "too_big": "packets to {} are larger than the way there allows; lower --mtu",
    "forbidden": "a firewall refuses packets to {}; allow UDP to that port",
    "unresolved": "the name {} has not resolved; check it, or give an address",
    "other": "sending to {} fails; look at the kernel's log",
}

OF_ENDPOINTS = {
    "refused": "the application's port is closed; is the application running?",
    "no_route": "there is no route to the application; check --app-target, or that the tun interface is up",
    "no_neighbour": "the application's host does not answer; is it on?",
    "no_buffer": "data comes faster than the application's interface or the disk takes it; send less",
    "too_big": "datagrams are too large for the way to the application; send smaller ones",
    "forbidden": "a firewall refuses datagrams to the application; allow UDP to its port",
    "other": "sending to the application fails; look at the kernel's log and the limit on open files",
    "no_endpoint": "the far end sends a kind of traffic (UDP, IP or files) that this end is not set up for; "
    "give it --app-target, --tun or --receive-dir",
    "no_client": "replies have nowhere to go; is the far end running, and has its client spoken lately?",
    "unresolved": "the name in --app-target has not resolved; check it, or give an address",
    "malformed": "the far end sends messages that make no sense here; check the release at both ends",
    "socket_overflow": "the application sends faster than this node reads; is the node short of CPU?",
    "stranger": "datagrams come from another host than that of --app-target, or not by the group of "
    "--app-listen; the log has the address",
    "no_owner": "IP packets are for an address that no far end has; is that node running and in reach? "
    "If so, check --tun-address there, or its --offer and this node's --route",
    "wrong_source": "IP packets come from an address that is not their sender's; a network behind a node "
    "needs --offer there, and a --route that covers it here",
    "wrong_destination": "IP packets come for an address that this node neither has nor offers; "
    "add it to --offer here, or take it out of --route there",
    "not_carried": "redirects, router solicitations, IGMP and MLD are for a LAN, and stay out of the tunnel",
    "multicast_rate": "a member sends more multicast or broadcast than its share; use --to for a feed",
    "multicast_duplicate": "multicast comes twice while the map changes, and is delivered once",
    "multicast_rules": "multicast comes from a member that the mesh's rules do not let reach this host; "
    "'bncd mesh rules' shows them",
    "unwanted": "pieces of a file come for other members, or after it was stored, and are ignored",
    "own_packet": "a route sends this node's own packets into its interface; the log says what to change",
    "echo": "what a node has sent to a group or a broadcast address comes back, and is ignored",
    "too_many_clients": "new clients come faster than the ports and numbers of old ones fall free; "
    "have the application keep its sockets, or widen net.ipv4.ip_local_port_range at the destination",
}

OF_PACKETS = {
    "malformed": "packets keep coming that cannot be parsed; does another program send to this port?",
    "version": "packets keep coming from another release; upgrade the older node, or find the program "
    "that sends to this port",
    "unknown_key": "packets keep coming under a key that this node lacks; compare the key files",
    "authentication": "packets keep failing authentication; compare the key files, "
    "or look for a link that damages packets",
    "replay": "many packets come twice; look for a bridge or a link that repeats them",
    "unproven": "a peer keeps sending without answering a challenge; a one-way link needs --feedback off",
    "unknown_session": "a peer keeps sending under a key that this node no longer has; "
    "is the way back to it down?",
    "no_forward_secrecy": "feedback is off at one end of a link and on at the other; set both alike",
    "untrusted": "a node keeps showing a key that is revoked, or claims that the owner has not signed; "
    "stop it, or give it a new invitation",
    "behind": "a neighbour lists revocations or rules that it never sends, so its data is refused; "
    "restart it, or revoke it",
    "overheard": "group frames come that are meant for other neighbours, which is as it should be",
    "unknown_frame": "a peer keeps sending frames that this release does not know; upgrade this node",
    "unknown_tunnel": "a peer keeps sending a tunnel that is not set up here; "
    "give it the same name on every node",
    "unknown_flow": "data keeps coming for a flow that this node was never told of; is the way back down?",
    "refused_flow": "data keeps coming that has no way onward; 'bncd path' shows where it stops",
    "loop": "packets keep going round in a loop; follow the tunnel's next hops from node to node",
    "expired": "many packets outlive the latency on their way; "
    "raise --latency at the source, or mend the hop that 'bncd path' marks",
    "too_big": "packets keep being too large for the next link; "
    "if no word of that gets back to the source, set that link's --mtu there too",
    "table_full": "this node keeps running out of room for flows or their data; "
    "carry fewer tunnels through it, or lower their --latency",
    "queue_full": "more keeps coming than the next link carries; "
    "send less, or mend the hop that 'bncd path' marks",
    "congestion": "TCP is being told to slow down to the path's rate, which is as it should be",
    "tunnel_authentication": "data keeps failing the check from end to end; the log says why, "
    "and a tunnel key must be the same at both ends",
    "rules": "the mesh's rules keep stopping traffic to or from this node; 'bncd mesh rules' shows them",
    "tunnel_replay": "a relay keeps repeating data that was already delivered; route round it, or revoke it",
    "tunnel_unproven": "data keeps coming from a source that answers no challenge; is the way back down?",
    "socket_overflow": "packets come faster than this node reads them; "
    "give it more CPU, or raise net.core.rmem_max",
    "stale": "datagrams keep outliving the latency while this process is held up; give it memory and a core",
}
