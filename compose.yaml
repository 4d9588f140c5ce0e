# bmsd and a broker; see docs/setup/install.md. Both use the host's network and listen on its loopback only, so
# /etc/bmsd/bmsd.toml is the same as for the systemd service.
services:
  bmsd:
    build: .
    restart: unless-stopped
    stop_grace_period: 30s
    network_mode: host
    environment:
      - BMSD_MQTT_PASSWORD  # from the shell, or from .env beside this file
    devices:
      - ${BMSD_DEVICE:-/dev/i2c-1}
    group_add:
      - ${BMSD_DEVICE_GID:?set it to the group of the device, which stat -c %g /dev/i2c-1 prints}
    volumes:
      - /etc/bmsd:/etc/bmsd:ro
      - state:/var/lib/bmsd
    read_only: true
    tmpfs:
      - /tmp
    cap_drop:
      - ALL
    security_opt:
      - no-new-privileges:true
    logging:
      driver: local  # it rotates, which the default does not

  mosquitto:
    image: eclipse-mosquitto:2
    restart: unless-stopped
    network_mode: host
    volumes:
      - ./docker/mosquitto.conf:/mosquitto/config/mosquitto.conf:ro
      - broker:/mosquitto/data
    logging:
      driver: local

volumes:
  state:
  broker:
