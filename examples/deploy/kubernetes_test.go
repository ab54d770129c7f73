package deploy

import (
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"maps"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"testing"

	"go.yaml.in/yaml/v2"

	"github.com/nbac/nbac/internal/testkit/proctest"
	"github.com/nbac/nbac/internal/testkit/sqltest"
)

// workload is what these tests read of a StatefulSet or a Deployment.
type workload struct {
	Kind string
	Spec struct {
		Replicas int
		Template struct {
			Spec struct {
				Security struct {
					User    int `yaml:"runAsUser"`
					Group   int `yaml:"runAsGroup"`
					FSGroup int `yaml:"fsGroup"`
				} `yaml:"securityContext"`
				Containers []container
			}
		}
	}
}

type container struct {
	Image string
	Args  []string
	Env   []struct {
		Name, Value string
		// From has one entry, such as secretKeyRef.
		From map[string]struct{ Name, Key string } `yaml:"valueFrom"`
	}
	Ports []struct {
		Name string
		Port int `yaml:"containerPort"`
	}
	Mounts []struct {
		Name string
		Path string `yaml:"mountPath"`
	} `yaml:"volumeMounts"`
	Startup   probe `yaml:"startupProbe"`
	Readiness probe `yaml:"readinessProbe"`
	Liveness  probe `yaml:"livenessProbe"`
}

type probe struct {
	Get struct{ Path, Port string } `yaml:"httpGet"`
}

func readWorkload(t *testing.T, name string) workload {
	decoder := yaml.NewDecoder(strings.NewReader(read(t, "kubernetes/"+name+".yaml")))
	for {
		var w workload
		if err := decoder.Decode(&w); err != nil {
			t.Fatalf("looking for the workload in %s.yaml: %v", name, err)
		}
		if w.Kind == "StatefulSet" || w.Kind == "Deployment" {
			return w
		}
	}
}

// readConfigMaps returns the kustomization's values, under keys such as "nbac/cluster".
func readConfigMaps(t *testing.T) map[string]string {
	var kustomization struct {
		Generators []struct {
			Name     string
			Literals []string
		} `yaml:"configMapGenerator"`
	}
	if err := yaml.Unmarshal([]byte(read(t, "kubernetes/kustomization.yaml")), &kustomization); err != nil {
		t.Fatal(err)
	}
	values := make(map[string]string)
	for _, generator := range kustomization.Generators {
		for _, literal := range generator.Literals {
			key, value, _ := strings.Cut(literal, "=")
			values[generator.Name+"/"+key] = value
		}
	}
	return values
}

// kubelet starts the manifests' containers as processes. It changes only what a
// cluster would supply: each address becomes one on loopback, and each volume a
// temporary directory.
type kubelet struct {
	t *testing.T
	// refs has the values of the ConfigMaps and the Secrets.
	refs map[string]map[string]string
	// hosts maps the addresses in the manifests to those that stand in for them.
	hosts map[string]string
}

type pod struct {
	*proctest.Process
	container container
	// ports has the address of each of the container's named ports.
	ports map[string]string
}

// address returns the stand-in for a port of a pod, whose name is as its peers would dial it.
func (k *kubelet) address(host string, port int) string {
	key := fmt.Sprint(host, ":", port)
	if k.hosts[key] == "" {
		k.hosts[key] = proctest.Addr(k.t)
	}
	return k.hosts[key]
}

func (k *kubelet) start(service string, ordinal int) *pod {
	t := k.t
	c := readWorkload(t, service).Spec.Template.Spec.Containers[0]
	name := fmt.Sprint(service, "-", ordinal)
	p := &pod{container: c, ports: make(map[string]string)}

	var env, variables, places []string
	for _, e := range c.Env {
		value := e.Value
		for kind, ref := range e.From {
			value = k.refs[kind][ref.Name+"/"+ref.Key]
			if kind == "fieldRef" {
				value = name
			}
		}
		if value == "" {
			t.Fatalf("%s gets no value for %s", name, e.Name)
		}
		env = append(env, e.Name+"="+value)
		variables = append(variables, "$("+e.Name+")", value)
	}
	for _, port := range c.Ports {
		p.ports[port.Name] = k.address(name+"."+service, port.Port)
		places = append(places, fmt.Sprint("=:", port.Port), "="+p.ports[port.Name])
	}
	for _, mount := range c.Mounts {
		places = append(places, "="+mount.Path+"/", "="+k.volume(mount.Name)+"/")
	}
	for host, standIn := range k.hosts {
		places = append(places, host, standIn)
	}

	programs := map[string]string{"nbac": "cmd/nbac", "shop": "examples/shop"}
	args := []string{proctest.Build(t, programs[c.Image])}
	for _, arg := range c.Args {
		arg = strings.NewReplacer(variables...).Replace(arg)
		arg = strings.NewReplacer(places...).Replace(arg)
		if regexp.MustCompile(`=:|=/data|=/etc|\$\(|\.witness`).MatchString(arg) {
			t.Fatalf("%s has the argument %s, which the rest of the manifests do not provide for", name, arg)
		}
		args = append(args, arg)
	}
	p.Process = proctest.New(t, name, args...)
	p.Env = env
	p.Restart()
	return p
}

// volume returns a new directory, which holds the keys of the Secret of that name, if there is one.
func (k *kubelet) volume(name string) string {
	dir := k.t.TempDir()
	for ref, value := range k.refs["secretKeyRef"] {
		key, ok := strings.CutPrefix(ref, name+"/")
		if !ok {
			continue
		}
		if err := os.WriteFile(filepath.Join(dir, key), []byte(value), 0o440); err != nil {
			k.t.Fatal(err)
		}
	}
	return dir
}

func (p *pod) passesItsProbes() error {
	var errs []error
	for _, probe := range []probe{p.container.Startup, p.container.Readiness, p.container.Liveness} {
		if probe.Get.Path != "" {
			_, err := request(http.MethodGet, "http://"+p.ports[probe.Get.Port]+probe.Get.Path, "")
			errs = append(errs, err)
		}
	}
	return errors.Join(errs...)
}

// request fails unless the answer is a success.
func request(method, url, body string) (string, error) {
	r, err := http.NewRequest(method, url, strings.NewReader(body))
	if err != nil {
		return "", err
	}
	response, err := http.DefaultClient.Do(r)
	if err != nil {
		return "", err
	}
	defer func() { _ = response.Body.Close() }()
	text, err := io.ReadAll(response.Body)
	if response.StatusCode >= http.StatusMultipleChoices {
		return "", fmt.Errorf("%s: %s: %s", url, response.Status, text)
	}
	return string(text), err
}

func TestTheManifestsRunTheShop(t *testing.T) {
	if testing.Short() {
		t.Skip("it builds and runs programs")
	}
	// A file that "nbac keygen" wrote ends in a newline, which the Secret keeps.
	secrets := map[string]string{"nbac/secret": rand.Text() + "\n", "nbac/token": rand.Text() + "\n"}
	config := readConfigMaps(t)
	k := &kubelet{t: t, refs: map[string]map[string]string{"configMapKeyRef": config, "secretKeyRef": secrets}, hosts: make(map[string]string)}

	count := readWorkload(t, "witness").Spec.Replicas
	for i := range count {
		k.address(fmt.Sprintf("witness-%d.witness", i), 7400)
	}
	var witnesses []*pod
	for i := range count {
		witnesses = append(witnesses, k.start("witness", i))
	}
	for _, w := range witnesses {
		proctest.Eventually(t, w.passesItsProbes)
	}

	server := sqltest.Start(t, sqltest.Postgres)
	ordersDB := server.NewDatabase(t)
	stockDB := server.NewDatabase(t)
	maps.Copy(secrets, map[string]string{"shop/orders-dsn": ordersDB.DSN, "shop/stock-dsn": stockDB.DSN})
	broker := httptest.NewServer(http.HandlerFunc(func(http.ResponseWriter, *http.Request) {}))
	t.Cleanup(broker.Close)
	config["shop/events"] = broker.URL
	stock := k.start("stock", 0)
	k.hosts["http://stock"] = "http://" + stock.ports["http"]
	orders := k.start("orders", 0)
	for _, replica := range []*pod{stock, orders} {
		proctest.Eventually(t, replica.passesItsProbes)
	}

	sqltest.Exec(t, stockDB.DB, "INSERT INTO shop_stock VALUES ('teapot', 5)")
	if _, err := request(http.MethodPost, "http://"+orders.ports["http"]+"/orders", `{"key": "k", "item": "teapot", "quantity": 2}`); err != nil {
		t.Fatal(err)
	}
	left := sqltest.Int(t, stockDB.DB, "SELECT quantity FROM shop_stock")
	if left != 3 {
		t.Errorf("%d teapots are left, want 3", left)
	}
	scraped, err := request(http.MethodGet, "http://"+orders.ports["http"]+"/metrics", "")
	if !strings.Contains(scraped, `nbac_transactions_total{cause="none",outcome="committed"} 1`) {
		t.Errorf("the scrape does not count the order: %v\n%s", err, scraped)
	}

	for _, p := range []struct {
		*pod
		port string
	}{{orders, "http"}, {stock, "http"}, {witnesses[0], "admin"}} {
		scraped, err := request(http.MethodGet, "http://"+p.ports[p.port]+"/metrics", "")
		if !strings.Contains(scraped, `nbac_build_info{cluster="`+config["nbac/cluster"]+`"`) {
			t.Errorf("%s does not have the cluster's name (%v)", p.container.Args[0], err)
		}
	}

	// This is the first step of a rolling update of each workload.
	for _, p := range []*pod{orders, stock, witnesses[count-1]} {
		p.Signal(syscall.SIGTERM)
		status := p.Wait()
		if status != 0 {
			t.Errorf("%s exited with %d on SIGTERM", p.container.Args[0], status)
		}
	}
}

func TestThePodsRunAsTheImagesUser(t *testing.T) {
	for _, name := range []string{"witness", "orders", "stock"} {
		spec := readWorkload(t, name).Spec.Template.Spec
		security := spec.Security
		user := fmt.Sprint(security.User, ":", security.Group)
		image := readStages(t)[spec.Containers[0].Image]
		if security.User == 0 || image.only(t, "USER") != user {
			t.Errorf("%s runs as %s, and its image as %s", name, user, image.only(t, "USER"))
		}
		if len(spec.Containers[0].Mounts) > 0 && security.FSGroup != security.Group {
			t.Errorf("the volumes of %s belong to the group %d, and it runs in %d", name, security.FSGroup, security.Group)
		}
	}
}

// stage has the arguments of each kind of instruction in one stage of the Dockerfile.
type stage map[string][]string

func readStages(t *testing.T) map[string]stage {
	stages := make(map[string]stage)
	var current stage
	for line := range strings.Lines(read(t, "Dockerfile")) {
		instruction, args, _ := strings.Cut(strings.TrimSpace(line), " ")
		switch instruction {
		case "", "#":
		case "FROM":
			_, name, _ := strings.Cut(args, " AS ")
			current = make(stage)
			stages[name] = current
		default:
			current[instruction] = append(current[instruction], args)
		}
	}
	return stages
}

func (s stage) only(t *testing.T, instruction string) string {
	if len(s[instruction]) != 1 {
		t.Fatalf("the stage has %d of %s, want one", len(s[instruction]), instruction)
	}
	return s[instruction][0]
}
