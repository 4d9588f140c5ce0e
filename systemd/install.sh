#!/bin/sh
# Install bmsd from this source tree as a service, or upgrade it. The configuration and the state are kept.
# A new version is built beside the old one, which is removed only once the new one runs.
set -eu
umask 022

tree=$(cd "$(dirname "$0")/.." && pwd)
python=${PYTHON:-python3}
home=/opt/bmsd
units=/etc/systemd/system
config=/etc/bmsd/bmsd.toml

fail() {
    echo "install.sh: $*" >&2
    exit 1
}

activate() {
    install -m 644 "$1"/bmsd*.service $units
    ln -sfn "$1" $home/next
    mv -T $home/next $home/current
    sync -f $home
    systemctl daemon-reload
}

starts_and_stays_up() {
    systemctl restart bmsd || return
    pid=$(systemctl show --value -p MainPID bmsd)
    sleep 5
    [ "$pid" != 0 ] && [ "$pid" = "$(systemctl show --value -p MainPID bmsd)" ]
}

undo() {
    set +e
    if [ -n "$old" ] && [ -n "$switched" ]; then
        systemctl stop bmsd
        activate "$old"
        [ "$was" = inactive ] || systemctl start bmsd
    fi
    rm -rf "$new"
    echo "install.sh: failed. ${old:+The version that was installed is still in place.}" >&2
}

extras=$(cat $home/current/extras 2>/dev/null) || extras= # an upgrade keeps them
while [ $# != 0 ]; do
    [ "$1" = --extra ] && [ $# -ge 2 ] || fail "the only option is --extra NAME. See docs/setup/install.md."
    sed -n '/^\[project.optional-dependencies]/,/^$/s/ = .*//p' "$tree/pyproject.toml" | grep -qxF -- "$2" ||
        fail "there is no extra $2. docs/setup/install.md lists them."
    case "$extras," in *",$2,"*) ;; *) extras="$extras,$2" ;; esac
    shift 2
done
[ "$(id -u)" = 0 ] || fail "this needs root. Run: sudo $0"
[ -d /run/systemd/system ] || fail "systemd is not running here. docs/setup/install.md has other ways to install."
"$python" -c 'import ensurepip, sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null ||
    fail "this needs Python 3.11 or later with venv. Run: sudo apt install python3-venv"

mkdir -p $home
exec 9>$home/lock
flock -n 9 || fail "another install is running. Wait for it to end."
old=$(readlink $home/current) || old=
was=$(systemctl show --value -p ActiveState bmsd)
switched=
new=$(mktemp -d $home/release-XXXXXX)
trap undo EXIT
trap 'exit 1' HUP INT TERM

echo "Building $new"
chmod 755 "$new"
cp "$tree"/systemd/bmsd*.service "$new"
"$python" -m venv "$new"
pip_install() {
    (cd "$tree" && "$new/bin/pip" install --quiet --disable-pip-version-check -c constraints.txt "$@")
}
pip_install --only-binary :all: ".[can,web$extras]"
echo "$extras" >"$new/extras"
git -c safe.directory="$tree" -C "$tree" describe --always --dirty --exclude '*' >"$new/commit" 2>/dev/null || true
# It has no wheel for 32-bit ARM, and is built there only if a compiler happens to be present.
pip_install gpiod >/dev/null 2>&1 || echo "gpiod is left out. Only GPIO lines need it; see docs/setup/install.md."
pip_install --only-binary :all: apprise >/dev/null 2>&1 || echo "apprise is left out. Only notify.urls need it."
sync -f "$new"

getent group bmsd >/dev/null || groupadd --system bmsd
id bmsd >/dev/null 2>&1 || useradd --system --gid bmsd --home-dir /var/lib/bmsd --shell /usr/sbin/nologin bmsd
for group in i2c gpio dialout; do
    if getent group $group >/dev/null; then usermod -aG $group bmsd; fi
done
[ -e $config ] || [ -L $config ] || install -D -m 644 "$tree/systemd/bmsd.toml" $config

# As the service would see it, and before the one that runs is disturbed.
[ -z "$old" ] ||
    systemd-run --quiet --wait --pipe --collect --uid=bmsd -p EnvironmentFile=-/etc/bmsd/bmsd.env \
        -p ProtectHome=yes "$new/bin/bmsd" check </dev/null

switched=yes
[ -z "$old" ] || systemctl stop bmsd
activate "$new"
ln -sfn $home/current/bin/bmsd /usr/local/bin/bmsd
if [ -z "$old" ]; then
    trap - EXIT # there is nothing to go back to, and `bmsd check` and `bmsd probe` will be wanted
    systemctl enable --quiet bmsd
fi
if [ -n "$old" ] && [ "$was" = inactive ]; then
    echo "The service was stopped, and stays so. To start it: sudo systemctl start bmsd"
elif ! starts_and_stays_up; then
    journalctl --unit bmsd --lines 15 --no-pager >&2
    fail "the service does not stay up. Its last lines are above."
fi
trap - EXIT

find $home -maxdepth 1 -name 'release-*' ! -path "$new" -exec rm -rf {} +
echo "Installed $("$new/bin/bmsd" --version). Its configuration is $config. See: systemctl status bmsd"
if grep -q '^\[web]' $config; then
    echo "The web page is on, by default for this machine alone: http://127.0.0.1:8640/"
else
    echo "The web page is off. A line [web] at the end of $config turns it on."
fi
echo 'To open it to your network, put host = "0.0.0.0" under [web] and reload bmsd. It has no password.'
