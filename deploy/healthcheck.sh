#!/bin/bash
# The image's health check. Starting Python for it would cost a Raspberry Pi about a second each time.
set -eu

address=${BNCD_METRICS:-127.0.0.1:4257}
if [[ $address =~ ^[0-9]+$ ]]; then address=:$address; fi
if [[ ! $address =~ :[0-9]+$ ]]; then address+=:4257; fi
host=${address%:*}
host=${host//[][*]/}

exec 3<>"/dev/tcp/${host:-127.0.0.1}/${address##*:}"
printf 'GET /healthz HTTP/1.1\r\nHost: localhost\r\nConnection: close\r\n\r\n' >&3
read -r -t 4 _ status _ <&3
[[ $status == 200 ]]
